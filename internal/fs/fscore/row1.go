package fscore

import "encoding/binary"

// Format 1 has tags and rows of fixed lengths. They are read wherever they remain, and never written.
const (
	fixedTagLen = 9
	fixedRowLen = fixedTagLen + 71
)

func cutFixedTag(b []byte) (t tag, rest []byte, ok bool) {
	if len(b) < fixedTagLen {
		return tag{}, nil, false
	}
	return tag{binary.BigEndian.Uint64(b), uint32(b[8]) << typeShift}, b[fixedTagLen:], true
}

// readFixedRow sets all that a whole row has after its tag.
func (a *Attr) readFixedRow(b []byte) (perm uint16, ok bool) {
	if len(b) != fixedRowLen {
		return 0, false
	}
	be, flags := binary.BigEndian, b[9]
	timeAt := func(i int) Time { return Time{int64(be.Uint64(b[i:])), be.Uint32(b[i+8:])} }
	a.Hot, a.hasXattrs = flags&flagHot != 0, flags&flagXattrs != 0
	a.Nlink, a.UID, a.GID, a.Rdev = be.Uint32(b[12:]), be.Uint32(b[16:]), be.Uint32(b[20:]), be.Uint32(b[24:])
	a.Size, a.Allocated = int64(be.Uint64(b[28:])), int64(be.Uint64(b[36:]))
	a.Atime, a.Mtime, a.Ctime = timeAt(44), timeAt(56), timeAt(68)
	return be.Uint16(b[10:]), flags&^(flagHot|flagXattrs) == 0
}
