package device

// Records is the commands of a [Device] that concern one record.
type Records interface {
	Store(key, value []byte) error
	Create(key, value []byte) error
	Retrieve(key, buf []byte) ([]byte, error)
	Delete(key []byte) error
	Exist(key []byte) (bool, error)
}

// CopyBit is flipped in the first byte of a key to give the key of that record's second copy.
const CopyBit = 0x10

// Separator is a device that can keep second copies where no one fault takes both.
type Separator interface {
	// Apart returns the commands for second copies. A record that is stored through them shares no sector with any
	// other, and is not on the drive that would have its original, the key with CopyBit flipped.
	//
	// A key that is used here must be used only here. The device flushes, lists and counts such records as its own.
	Apart() Records
}

// Apart is [Separator.Apart] on any device. One that is no Separator places copies as it does all records.
func Apart(dev Device) Records {
	if separator, ok := dev.(Separator); ok {
		return separator.Apart()
	}
	return dev
}
