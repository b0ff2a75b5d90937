package fscore

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/kvrangedb/kvr/device"
)

// The bits of Attr.Mode. They have Linux's values on every system, since they are stored.
const (
	TypeMask    = 0o170000
	TypeFIFO    = 0o010000
	TypeChar    = 0o020000
	TypeDir     = 0o040000
	TypeBlock   = 0o060000
	TypeRegular = 0o100000
	TypeSymlink = 0o120000
	TypeSocket  = 0o140000

	SetUID   = 0o4000
	SetGID   = 0o2000
	Sticky   = 0o1000
	PermMask = 0o7777

	groupExec = 0o010
)

// Time is a moment as stat reports it.
type Time struct {
	Sec  int64
	Nsec uint32
}

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t back.
func (t Time) Time() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

func now() Time { return TimeOf(time.Now()) }

// Attr is an inode's attributes.
type Attr struct {
	Ino uint64
	// Size counts a file's bytes, a symbolic link's target, or a directory's entries.
	Size int64
	// Allocated is the part of a file's size that is not holes.
	Allocated           int64
	Atime, Mtime, Ctime Time
	Mode                uint32
	Nlink               uint32
	UID, GID            uint32
	Rdev                uint32
	// Hot keeps the row as a device record of its own. The new entries of a hot directory are hot.
	Hot bool

	hasXattrs bool
}

// Type returns the type bits of the mode.
func (a *Attr) Type() uint32 { return a.Mode & TypeMask }

// IsDir reports whether the inode is a directory.
func (a *Attr) IsDir() bool { return a.Type() == TypeDir }

// StatSize is the size that stat shows: for a directory, one block.
func (a *Attr) StatSize() int64 {
	if a.IsDir() {
		return BlockSize
	}
	return a.Size
}

// BlockSize is the unit in which space is reported.
const BlockSize = 4096

const (
	tagLen = 9
	rowLen = tagLen + 71

	flagHot    = 1 << 0
	flagXattrs = 1 << 1
)

// A tag is an inode's number and type. It is the index tag of an entry, the start of a row, and the whole value of an
// entry whose row is kept under its inode number.
type tag struct {
	ino uint64
	typ uint32
}

func (a *Attr) tag() tag { return tag{a.Ino, a.Type()} }

func appendTag(dst []byte, t tag) []byte {
	return append(binary.BigEndian.AppendUint64(dst, t.ino), byte(t.typ>>12))
}

func decodeTag(b []byte) (tag, error) {
	if len(b) != tagLen {
		return tag{}, damaged("an entry's tag has %d bytes", len(b))
	}
	t := tag{binary.BigEndian.Uint64(b), uint32(b[8]) << 12}
	if t.ino == 0 || t.ino > maxIno || !validType(t.typ) {
		return tag{}, damaged("an entry names inode %d of type %#o", t.ino, t.typ)
	}
	return t, nil
}

const maxIno = 1 << 62

func validType(typ uint32) bool {
	switch typ {
	case TypeFIFO, TypeChar, TypeDir, TypeBlock, TypeRegular, TypeSymlink, TypeSocket:
		return true
	}
	return false
}

func appendRow(dst []byte, a *Attr) []byte {
	var flags byte
	if a.Hot {
		flags |= flagHot
	}
	if a.hasXattrs {
		flags |= flagXattrs
	}
	be := binary.BigEndian
	dst = be.AppendUint16(append(appendTag(dst, a.tag()), flags), uint16(a.Mode&PermMask))
	for _, v := range [...]uint32{a.Nlink, a.UID, a.GID, a.Rdev} {
		dst = be.AppendUint32(dst, v)
	}
	dst = be.AppendUint64(be.AppendUint64(dst, uint64(a.Size)), uint64(a.Allocated))
	for _, t := range [...]Time{a.Atime, a.Mtime, a.Ctime} {
		dst = be.AppendUint32(be.AppendUint64(dst, uint64(t.Sec)), t.Nsec)
	}
	return dst
}

func decodeRow(b []byte) (Attr, error) {
	if len(b) != rowLen {
		return Attr{}, damaged("an attribute row has %d bytes", len(b))
	}
	t, err := decodeTag(b[:tagLen])
	if err != nil {
		return Attr{}, err
	}
	be := binary.BigEndian
	flags, perm := b[9], uint32(be.Uint16(b[10:]))
	timeAt := func(i int) Time { return Time{int64(be.Uint64(b[i:])), be.Uint32(b[i+8:])} }
	a := Attr{
		Ino: t.ino, Mode: t.typ | perm, Hot: flags&flagHot != 0, hasXattrs: flags&flagXattrs != 0,
		Nlink: be.Uint32(b[12:]), UID: be.Uint32(b[16:]), GID: be.Uint32(b[20:]), Rdev: be.Uint32(b[24:]),
		Size: int64(be.Uint64(b[28:])), Allocated: int64(be.Uint64(b[36:])),
		Atime: timeAt(44), Mtime: timeAt(56), Ctime: timeAt(68),
	}
	if flags&^(flagHot|flagXattrs) != 0 || perm > PermMask || a.Size < 0 || a.Size > MaxFileSize ||
		a.Allocated < 0 || a.Allocated > a.Size || max(a.Atime.Nsec, a.Mtime.Nsec, a.Ctime.Nsec) >= 1e9 {
		return Attr{}, damaged("the row of inode %d has a field out of range", a.Ino)
	}
	return a, nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", device.ErrCorrupt, fmt.Sprintf(format, args...))
}
