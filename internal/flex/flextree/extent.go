package flextree

// Record numbers below FirstRecord stand for extents that have no data.
const (
	// Hole reads as zeros.
	Hole uint64 = iota
	// LostData and LostHole together stand in for a damaged node, of which only the totals are known: how many of
	// its bytes were data, and how many were holes. Neither can be read.
	LostData
	LostHole
	// FirstRecord is the number of the first data record.
	FirstRecord
)

// MaxRecordLen is the longest data record that the format allows.
const MaxRecordLen = 64 << 10

// Address says where an extent's bytes are.
type Address struct {
	Record uint64
	// Skip is the extent's offset in the record, and RecordLen the length that the record was written with.
	// Both are 0 if there is no record.
	Skip, RecordLen uint32
}

// Extent is Len consecutive bytes at an Address.
type Extent struct {
	Len int64
	Address
}

// HasRecord reports whether the bytes are in a data record.
func (a Address) HasRecord() bool { return a.Record >= FirstRecord }

// IsWholeRecord reports whether e is all of a data record, which no other extent then shares.
func (e Extent) IsWholeRecord() bool { return e.HasRecord() && e.Len == int64(e.RecordLen) }

// advance returns the address n bytes on.
func (a Address) advance(n int64) Address {
	if a.HasRecord() {
		a.Skip += uint32(n)
	}
	return a
}

// mapped is how many of e's bytes count as allocated.
func (e Extent) mapped() int64 {
	if e.Record == Hole || e.Record == LostHole {
		return 0
	}
	return e.Len
}
