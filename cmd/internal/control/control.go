// Package control lets a command reach a store that a mount holds open. Each mount listens on a Unix socket in a
// directory that only its user can enter. A connection carries one request and its replies, as lines of JSON.
package control

import (
	"io/fs"
	"syscall"

	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Stats describes a mounted store.
type Stats struct {
	MountPoint string
	PID        int
	Store      kvrangedb.Stats
	// Inodes counts the file system's inodes, and CachedInodes those that the kernel knows.
	Inodes, CachedInodes int64
	// BufferedBytes is the memory held by writes that are not yet in the store.
	BufferedBytes int64
	// Requests counts the kernel's requests, by kind.
	Requests map[string]uint64
}

const protocolVersion = 1

type verb string

const (
	verbStats   verb = "stats"
	verbCompact verb = "compact"
	verbBackup  verb = "backup"
	verbScrub   verb = "scrub"
	verbRemount verb = "remount"
)

type request struct {
	Version  int
	Verb     verb
	Location string        `json:",omitempty"`
	Scrub    scrub.Request `json:",omitzero"`
	Remount  Remount       `json:",omitzero"`
}

// Remount asks a mount to change its options.
type Remount struct {
	Dir, Options string
	// ByMount8 means that mount(8) asks, which leaves out the options that are its defaults.
	ByMount8 bool
}

// A reply tells of progress, unless it is the last.
type reply struct {
	Done, Total int64
	Last        bool          `json:",omitempty"`
	Stats       *Stats        `json:",omitempty"`
	Scrubbed    *scrub.Result `json:",omitempty"`
	Error       string        `json:",omitempty"`
	// Kinds names each of errorKinds that Error wraps.
	Kinds []string `json:",omitempty"`
}

// errorKinds are the errors that a client can still test for: all that the commands give a status or advice of their own.
var errorKinds = map[string]error{
	"corrupt": kvrangedb.ErrCorrupt, "no space": kvrangedb.ErrNoSpace, "read-only": kvrangedb.ErrReadOnly,
	"locked": kvrangedb.ErrLocked, "closed": kvrangedb.ErrClosed, "no store": kvrangedb.ErrNoStore,
	"incompatible": kvrangedb.ErrIncompatible, "not empty": kvrangedb.ErrNotEmpty, "fenced": kvrangedb.ErrFenced,
	"stale": kvrangedb.ErrStale, "key range": kvrangedb.ErrKeyRange, "options": kvrangedb.ErrOptions,
	"location": device.ErrLocation, "permission": fs.ErrPermission,
	"ENOSPC": syscall.ENOSPC, "EDQUOT": syscall.EDQUOT, "EFBIG": syscall.EFBIG, "EROFS": syscall.EROFS,
}
