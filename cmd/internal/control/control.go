// Package control lets a command reach a store that a mount holds open. Each mount listens on a Unix socket in a
// directory that only its user can enter. A connection carries one request and its replies, as lines of JSON.
package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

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
)

type request struct {
	Version  int
	Verb     verb
	Location string `json:",omitempty"`
}

// A reply tells of progress, unless it is the last.
type reply struct {
	Done, Total int64
	Last        bool   `json:",omitempty"`
	Stats       *Stats `json:",omitempty"`
	Error       string `json:",omitempty"`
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

// socketDirs returns where a user's sockets may be, best first. The environment has no say, since a mount that fstab
// started has none.
func socketDirs(uid int) []string {
	shared := fmt.Sprintf("/tmp/tablefs-%d", uid)
	if uid == 0 {
		return []string{"/run/tablefs", shared}
	}
	return []string{shared}
}

// socketName is short, whatever the length of the store's path.
func socketName(source, deviceNumber string) string {
	sum := sha256.Sum256([]byte(source))
	return fmt.Sprintf("%x-%s.sock", sum[:8], deviceNumber)
}

// checkPrivate fails unless dir is a directory that only the user can enter, so that nobody else can have put a
// socket there.
func checkPrivate(dir string, uid int) error {
	info, err := os.Lstat(dir)
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || !info.IsDir() || int(stat.Uid) != uid || info.Mode().Perm()&0o077 != 0 {
		return fmt.Errorf("%s is not a private directory of user %d; remove it", dir, uid)
	}
	return nil
}

// socketPath returns the place for one of this user's sockets, and makes its directory.
func socketPath(name string) (path string, err error) {
	for _, dir := range socketDirs(os.Geteuid()) {
		if err = os.Mkdir(dir, 0o700); err == nil || errors.Is(err, fs.ErrExist) {
			if err = checkPrivate(dir, os.Geteuid()); err == nil {
				return filepath.Join(dir, name), nil
			}
		}
	}
	return "", err
}
