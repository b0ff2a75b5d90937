package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// ErrNotMounted means that no running mount has that store or directory. The caller may open the store itself.
var ErrNotMounted = mounttab.ErrNotMounted

var errDead = errors.New("the mount's server has died")

// Find returns a client for the mount whose mount point is target, or else for one that serves the store which is at that
// location at this moment. Of several it takes one that can write.
func Find(target string) (*Client, error) {
	if mount, err := mounttab.At(mounttab.RealPath(target)); err == nil && mount.IsTableFS() {
		return reach(mount)
	}
	store, source := Store{Identity: mounttab.Identity(target)}, mounttab.Source(target)
	mounts := writersFirst()
	for _, mount := range mounts {
		if Serves(mount, store) {
			return reach(mount)
		}
	}
	// A mount that went by this name may be about to listen, or be another user's.
	for _, mount := range mounts {
		if mount.Source != source {
			continue
		}
		client, err := reach(mount)
		if errors.Is(err, errDead) {
			continue
		}
		canBeRenamed := len(mounttab.StoreDirs(target)) > 0
		if err != nil || !canBeRenamed || Serves(mount, store) {
			return client, err
		}
	}
	return nil, ErrNotMounted
}

// writersFirst returns the TableFS mounts, and otherwise the newest first.
func writersFirst() []mounttab.Entry {
	mounts, _ := mounttab.All()
	var writers, readers []mounttab.Entry
	for _, mount := range slices.Backward(mounts) {
		if mount.ReadOnly {
			readers = append(readers, mount)
		} else {
			writers = append(writers, mount)
		}
	}
	return append(writers, readers...)
}

// Serves reports whether a mount is alive, is within this user's reach, and has that store.
func Serves(mount mounttab.Entry, store Store) bool {
	return answersTo(mount, nameByStore(store, mount))
}

// answersTo reports whether a mount is alive, and its socket has a name that matches a pattern.
func answersTo(mount mounttab.Entry, pattern string) bool {
	return slices.ContainsFunc(socketsOf(mount.Owner, pattern), func(path string) bool {
		file, err := os.Lstat(filepath.Join(filepath.Dir(path), nameByMount(mount)))
		return err == nil && isNameOf(path, file) && probe(path) == nil
	})
}

// reach waits a moment for a socket that is missing, which its server makes again.
func reach(mount mounttab.Entry) (*Client, error) {
	const pause = 50 * time.Millisecond
	for since := time.Now(); ; time.Sleep(pause) {
		path, err := liveSocket(mount)
		switch {
		case err == nil:
			return &Client{path: path, mount: mount}, nil
		case mount.IsDead():
			return nil, fmt.Errorf("%w: mount it again on %q, or name its store, which was at %q", errDead, mount.Dir, mount.Source)
		case errors.Is(err, fs.ErrPermission):
			return nil, fmt.Errorf("the store is mounted on %q by user %d; run this as that user: %w",
				mount.Dir, mount.Owner, fs.ErrPermission)
		case time.Since(since) > 3*repairInterval:
			return nil, fmt.Errorf("the store is mounted on %q, but its control socket is out of reach (%w); unmount it first",
				mount.Dir, err)
		}
	}
}

func liveSocket(mount mounttab.Entry) (path string, err error) {
	for _, dir := range socketDirs(mount.Owner) {
		path = filepath.Join(dir, nameByMount(mount))
		if err = checkPrivate(dir, mount.Owner); err == nil {
			err = probe(path)
		}
		if err == nil || errors.Is(err, fs.ErrPermission) {
			break
		}
	}
	return path, err
}

// MountOf returns a mount that explains why a location is locked.
func MountOf(location string) (mounttab.Entry, bool) {
	pattern, source := anyNameAt(location), mounttab.Source(location)
	for _, mount := range writersFirst() {
		// Where a mount does not show this user which store it has, its name has to do.
		if answersTo(mount, pattern) || mount.Source == source && !answersTo(mount, "*.store") && !mount.IsDead() {
			return mount, true
		}
	}
	return mounttab.Entry{}, false
}

const (
	// unmountPatience is how long to wait for a mount that is gone to close its store.
	unmountPatience = time.Minute
	// noticeDelay is how long a wait passes without a word.
	noticeDelay = 2 * time.Second
)

// A LingeringError means that a server which is not in the mount table still has a store open.
type LingeringError struct{ pid int }

func (e *LingeringError) Error() string {
	switch {
	case e.pid == 0:
		return "a mount in another container has the store open; unmount it there"
	case isSuspended(e.pid):
		return fmt.Sprintf(`process %d has the store open, and is suspended; resume it with "kill -CONT %[1]d"`, e.pid)
	}
	return fmt.Sprintf(`process %d still has the store open, since its mount is closing, or is in use after "umount -l" `+
		`or in another namespace; leave that mount, or end it with "kill %[1]d"`, e.pid)
}

// AwaitUnmount waits while one of this user's mounts, which is not in the mount table, has the store at a location open:
// umount returns before it is closed. If that takes long it calls notice, and in the end gives a [LingeringError].
func AwaitUnmount(ctx context.Context, location string, notice func(string)) error {
	if _, isMounted := MountOf(location); isMounted {
		return nil
	}
	for _, path := range socketsOf(os.Geteuid(), anyNameAt(location)) {
		if err := awaitExit(ctx, path, notice); err != nil {
			return err
		}
	}
	return nil
}

// awaitExit holds a connection, which the server drops when it exits, or else now and then.
func awaitExit(ctx context.Context, path string, notice func(string)) error {
	deadline := time.Now().Add(unmountPatience)
	for isFirst := true; ; isFirst = false {
		conn, err := net.Dial("unix", path)
		if err != nil {
			return nil //nolint:nilerr // it has gone
		}
		lingering := &LingeringError{peerOf(conn)}
		if isFirst {
			defer time.AfterFunc(noticeDelay, func() { notice("waiting up to a minute: " + lingering.Error()) }).Stop()
		}
		_ = conn.SetReadDeadline(deadline)
		forget := context.AfterFunc(ctx, func() { conn.Close() })
		_, err = io.Copy(io.Discard, conn)
		forget()
		conn.Close()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil && !errors.Is(err, syscall.ECONNRESET):
			return lingering
		}
	}
}
