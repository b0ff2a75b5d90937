package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// A socket has two names. One follows from the mount's line in the mount table, which keeps the path that the store had
// when it was mounted. The other follows from the store itself, so that a client can tell which mount has a store
// without asking any: a server may be suspended.

// Store is what a mount serves.
type Store struct {
	// Identity is the mounttab.Identity of its location.
	Identity string
	// Name picks one of the stores there. The first has none.
	Name string
}

// digest is short, whatever the length of a path: that of a socket has about 100 bytes at most.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:8])
}

func nameByMount(mount mounttab.Entry) string {
	return digest(mount.Source) + "-" + mount.Device + ".sock"
}

func nameByStore(store Store, mount mounttab.Entry) string {
	return digest(store.Identity) + "-" + digest(store.Name) + "-" + mount.Device + ".store"
}

// anyNameAt is a pattern for nameByStore, for all mounts of all the stores at a location.
func anyNameAt(location string) string { return digest(mounttab.Identity(location)) + "-*.store" }

// socketDirs returns where a user's sockets may be, best first. The environment has no say, since a mount that fstab
// started has none.
func socketDirs(uid int) []string {
	shared := fmt.Sprintf("/tmp/tablefs-%d", uid)
	if uid == 0 {
		return []string{"/run/tablefs", shared}
	}
	return []string{shared}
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

// makeSocketDir returns the place for this user's sockets.
func makeSocketDir() (dir string, err error) {
	for _, dir := range socketDirs(os.Geteuid()) {
		if err = os.Mkdir(dir, 0o700); err == nil || errors.Is(err, fs.ErrExist) {
			if err = checkPrivate(dir, os.Geteuid()); err == nil {
				return dir, nil
			}
		}
	}
	return "", err
}

// socketsOf returns the paths of those of a user's sockets that match a pattern.
func socketsOf(uid int, pattern string) (paths []string) {
	for _, dir := range socketDirs(uid) {
		if checkPrivate(dir, uid) == nil {
			matches, _ := filepath.Glob(filepath.Join(dir, pattern))
			paths = append(paths, matches...)
		}
	}
	return paths
}

// probe succeeds if a server is alive, even one that is suspended.
func probe(path string) error {
	conn, err := net.DialTimeout("unix", path, patience)
	if err == nil {
		conn.Close()
	}
	return err
}

// A socket is one that this process listens on.
type socket struct {
	*net.UnixListener
	paths [2]string
	file  os.FileInfo
}

// bind takes the names from whoever had them, since the device number in them is this mount's.
func bind(mount mounttab.Entry, store Store) (*socket, error) {
	dir, err := makeSocketDir()
	if err != nil {
		return nil, err
	}
	removeDeadSockets(dir)
	// In this order, so that a client that has found the second name can rely on the first.
	first, second := filepath.Join(dir, nameByStore(store, mount)), filepath.Join(dir, nameByMount(mount))
	_, _ = os.Remove(second), os.Remove(first)
	s := &socket{paths: [2]string{first, second}}
	if s.UnixListener, err = net.ListenUnix("unix", &net.UnixAddr{Name: first, Net: "unix"}); err != nil {
		return nil, err
	}
	if err = errors.Join(os.Chmod(first, 0o600), os.Link(first, second)); err == nil {
		s.file, err = os.Lstat(first)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.SetUnlinkOnClose(false)
	return s, nil
}

func isNameOf(path string, file os.FileInfo) bool {
	info, err := os.Lstat(path)
	return err == nil && os.SameFile(info, file)
}

func (s *socket) isInPlace() bool {
	return isNameOf(s.paths[0], s.file) && isNameOf(s.paths[1], s.file)
}

func (s *socket) remove() {
	for _, path := range s.paths {
		if isNameOf(path, s.file) {
			_ = os.Remove(path)
		}
	}
	s.Close()
}

// removeDeadSockets clears away what killed mounts left. A young socket may be just about to listen.
func removeDeadSockets(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && entry.Type() == os.ModeSocket && time.Since(info.ModTime()) > time.Minute {
			path := filepath.Join(dir, entry.Name())
			if errors.Is(probe(path), syscall.ECONNREFUSED) {
				_ = os.Remove(path)
			}
		}
	}
}
