package index

import "encoding/binary"

// Flags says what an entry means.
type Flags uint8

const (
	// Deleted is set on a tombstone.
	Deleted Flags = 1 << iota
	// Direct is set on a key whose value is at its home. All other keys are in the translation filter.
	Direct
	// Stale is set on a key whose home may hold something older. A newer entry inherits the flag, and a tombstone
	// stays for as long as it has it.
	Stale
	// WrittenBack is set on an entry that inherits nothing, because its home was just put right. It is never stored.
	WrittenBack
	// Reference tells the caller how it laid the payload out. An index only keeps it.
	Reference
	// Inline is another such flag.
	Inline

	// StoredFlags is those that an index keeps.
	StoredFlags = Deleted | Direct | Stale | Reference | Inline
)

// Entry is what the index holds for a key. Its slices are read-only. A memtable's last until it is recycled, and the
// index's never change.
type Entry struct {
	Key []byte
	// Payload is the caller's, and short: it says where the value is.
	Payload []byte
	Flags   Flags
}

// Supersede passes on to e what it must know of an older entry for its key.
func (e *Entry) Supersede(older *Entry) {
	if e.Flags&(Direct|WrittenBack) == 0 && older.Flags&(Direct|Stale) != 0 {
		e.Flags |= Stale
	}
}

// Direction is the way in which a cursor moves.
type Direction int8

// The directions. Multiplying a comparison by one makes "less" mean "met sooner".
const (
	Forward  Direction = 1
	Backward Direction = -1
)

// Cursor walks entries in key order, tombstones included. It is for one goroutine. The entry that it returns is
// valid until it moves; nil means the end, or an error.
type Cursor interface {
	// Seek goes forward to the first key at or after key, or backward to the last one before it.
	// A nil key starts from the far end.
	Seek(key []byte, dir Direction) *Entry
	// Step goes on in the direction of the last Seek. It must follow a call that returned an entry.
	Step() *Entry
	// Err returns the error that ended the walk, if one did.
	Err() error
}

// Abbreviate returns the first eight bytes of key as a number, padded with zeros. Most comparisons end there.
func Abbreviate(key []byte) uint64 {
	if len(key) >= 8 {
		return binary.BigEndian.Uint64(key)
	}
	var padded [8]byte
	copy(padded[:], key)
	return binary.BigEndian.Uint64(padded[:])
}
