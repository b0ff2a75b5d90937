package fscore

import "time"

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
