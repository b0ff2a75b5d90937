package fscore

import (
	"encoding/binary"
	"math/bits"
)

// A tag is an inode's number and type. It is the index tag of an entry, the start of a row, and the whole value of an
// entry whose row is kept under its inode number.
type tag struct {
	ino uint64
	typ uint32
}

const (
	maxIno = 1 << 62
	// shortForm is set in the first byte of a tag. In format 1 that is the top of an inode number, which never has it.
	shortForm = 0x80
	// typeShift takes a type from its place in a mode to the lowest bits.
	typeShift = 12
)

func (a *Attr) tag() tag { return tag{a.Ino, a.Type()} }

func appendTag(dst []byte, t tag) []byte {
	return binary.AppendUvarint(append(dst, shortForm|byte(t.typ>>typeShift)), t.ino)
}

// tagLen returns how much appendTag adds.
func tagLen(ino uint64) int { return 1 + (bits.Len64(ino|1)+6)/7 }

func isShort(b []byte) bool { return len(b) > 0 && b[0]&shortForm != 0 }

// cutTag returns the tag that b starts with, and what follows.
func cutTag(b []byte) (t tag, rest []byte, err error) {
	var ok bool
	if isShort(b) {
		in := fieldReader{rest: b[1:]}
		t = tag{in.uint(maxIno), uint32(b[0]&^shortForm) << typeShift}
		rest, ok = in.rest, !in.failed
	} else {
		t, rest, ok = cutFixedTag(b)
	}
	if !ok || t.ino == 0 || t.ino > maxIno || !validType(t.typ) {
		return tag{}, nil, damaged("an entry names inode %d of type %#o", t.ino, t.typ)
	}
	return t, rest, nil
}

func decodeTag(b []byte) (tag, error) {
	t, rest, err := cutTag(b)
	if len(rest) > 0 {
		return tag{}, damaged("an entry's tag has %d bytes", len(b))
	}
	return t, err
}

// isLink reports whether an entry's value is a tag and no more.
func isLink(value []byte) bool {
	_, rest, err := cutTag(value)
	return err == nil && len(rest) == 0
}

func validType(typ uint32) bool {
	switch typ {
	case TypeFIFO, TypeChar, TypeDir, TypeBlock, TypeRegular, TypeSymlink, TypeSocket:
		return true
	}
	return false
}
