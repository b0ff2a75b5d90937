package fscore

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
)

// The flags of a row. Those from flagOwner on say that a field is present, and does not have its usual value.
const (
	flagHot = 1 << iota
	flagXattrs
	flagOwner     // usually root
	flagLinks     // usually 1
	flagAllocated // usually all of a regular file, and else 0
	flagRdev      // usually 0
	flagMtime     // usually the change time
	flagAtime     // usually the modification time
)

const maxNsec = 1e9 - 1

func flagIf(flag byte, set bool) byte {
	if set {
		return flag
	}
	return 0
}

func (a *Attr) usualAllocated() int64 {
	if a.Type() == TypeRegular {
		return a.Size
	}
	return 0
}

func appendRow(dst []byte, a *Attr) []byte {
	flags := flagIf(flagHot, a.Hot) | flagIf(flagXattrs, a.hasXattrs) | flagIf(flagOwner, a.UID|a.GID != 0) |
		flagIf(flagLinks, a.Nlink != 1) | flagIf(flagAllocated, a.Allocated != a.usualAllocated()) |
		flagIf(flagRdev, a.Rdev != 0) | flagIf(flagMtime, a.Mtime != a.Ctime) | flagIf(flagAtime, a.Atime != a.Mtime)
	dst = append(appendTag(dst, a.tag()), flags)
	dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(a.Mode&PermMask)), uint64(a.Size))
	dst = appendTime(dst, a.Ctime, Time{})
	if flags&flagOwner != 0 {
		dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(a.UID)), uint64(a.GID))
	}
	if flags&flagLinks != 0 {
		dst = binary.AppendUvarint(dst, uint64(a.Nlink))
	}
	if flags&flagAllocated != 0 {
		dst = binary.AppendUvarint(dst, uint64(a.Allocated))
	}
	if flags&flagRdev != 0 {
		dst = binary.AppendUvarint(dst, uint64(a.Rdev))
	}
	if flags&flagMtime != 0 {
		dst = appendTime(dst, a.Mtime, a.Ctime)
	}
	if flags&flagAtime != 0 {
		dst = appendTime(dst, a.Atime, a.Ctime)
	}
	return dst
}

// appendTime counts seconds from base. The difference may wrap round, and then does so again when it is read.
func appendTime(dst []byte, t, base Time) []byte {
	return binary.AppendUvarint(binary.AppendVarint(dst, t.Sec-base.Sec), uint64(t.Nsec))
}

func decodeRow(b []byte) (Attr, error) {
	t, rest, err := cutTag(b)
	if err != nil {
		return Attr{}, err
	}
	a := Attr{Ino: t.ino, Mode: t.typ}
	var perm uint16
	var ok bool
	if isShort(b) {
		perm, ok = a.readFields(rest)
	} else {
		perm, ok = a.readFixedRow(b)
	}
	if !ok || perm > PermMask || !a.inRange() {
		return Attr{}, damaged("the row of inode %d is malformed", t.ino)
	}
	a.Mode |= uint32(perm)
	return a, nil
}

func (a *Attr) inRange() bool {
	return 0 <= a.Allocated && a.Allocated <= a.Size && a.Size <= MaxFileSize &&
		max(a.Atime.Nsec, a.Mtime.Nsec, a.Ctime.Nsec) <= maxNsec
}

// readFields sets all that a row has after its tag. The type must be set already.
func (a *Attr) readFields(b []byte) (perm uint16, ok bool) {
	if len(b) == 0 {
		return 0, false
	}
	flags, in := b[0], fieldReader{rest: b[1:]}
	a.Hot, a.hasXattrs = flags&flagHot != 0, flags&flagXattrs != 0
	perm = uint16(in.uint(PermMask))
	a.Size = int64(in.uint(MaxFileSize))
	a.Ctime = in.time(Time{})
	a.Nlink, a.Allocated, a.Mtime = 1, a.usualAllocated(), a.Ctime
	if flags&flagOwner != 0 {
		a.UID, a.GID = uint32(in.uint(math.MaxUint32)), uint32(in.uint(math.MaxUint32))
	}
	if flags&flagLinks != 0 {
		a.Nlink = uint32(in.uint(math.MaxUint32))
	}
	if flags&flagAllocated != 0 {
		a.Allocated = int64(in.uint(MaxFileSize))
	}
	if flags&flagRdev != 0 {
		a.Rdev = uint32(in.uint(math.MaxUint32))
	}
	if flags&flagMtime != 0 {
		a.Mtime = in.time(a.Ctime)
	}
	a.Atime = a.Mtime
	if flags&flagAtime != 0 {
		a.Atime = in.time(a.Ctime)
	}
	return perm, !in.failed && len(in.rest) == 0
}

// A fieldReader takes varints from a row. A wire.Reader would cost each lookup an allocation.
type fieldReader struct {
	rest   []byte
	failed bool
}

func (r *fieldReader) skip(n int) {
	r.rest, r.failed = r.rest[max(n, 0):], r.failed || n <= 0
}

func (r *fieldReader) uint(most uint64) uint64 {
	v, n := binary.Uvarint(r.rest)
	r.skip(n)
	r.failed = r.failed || v > most
	return v
}

func (r *fieldReader) time(base Time) Time {
	sec, n := binary.Varint(r.rest)
	r.skip(n)
	return Time{base.Sec + sec, uint32(r.uint(maxNsec))}
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", device.ErrCorrupt, fmt.Sprintf(format, args...))
}
