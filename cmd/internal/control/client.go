package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// ErrNotMounted means that no running mount has that store or directory. The caller may open the store itself.
var ErrNotMounted = mounttab.ErrNotMounted

// Client calls one mount. There is nothing to close.
type Client struct {
	path  string
	mount mounttab.Entry
}

// Find returns a client for the mount whose store has the given location, or whose mount point it is.
func Find(target string) (*Client, error) {
	mount, err := mounttab.At(mounttab.RealPath(target))
	if err != nil || !mount.IsTableFS() {
		if mount, err = mounttab.Of(target); err != nil {
			return nil, ErrNotMounted
		}
	} else if mount.IsDead() {
		return nil, fmt.Errorf("the mount on %q has died: mount it again, or name its store, %q", mount.Dir, mount.Source)
	}
	for _, dir := range socketDirs(mount.Owner) {
		path := filepath.Join(dir, socketName(mount.Source, mount.Device))
		if err = checkPrivate(dir, mount.Owner); err == nil {
			err = probe(path)
		}
		if err == nil {
			return &Client{path, mount}, nil
		}
		if errors.Is(err, fs.ErrPermission) {
			return nil, fmt.Errorf("the store is mounted on %q by user %d; run this as that user: %w", mount.Dir, mount.Owner, fs.ErrPermission)
		}
	}
	return nil, fmt.Errorf("the store is mounted on %q, but its control socket is out of reach (%w); unmount it first", mount.Dir, err)
}

func probe(path string) error {
	conn, err := net.DialTimeout("unix", path, patience)
	if err == nil {
		conn.Close()
	}
	return err
}

// AwaitUnmount waits while one of this user's mounts, no longer in the mount table, is still closing the store at a
// location: umount returns before that is done. It reports whether there was one, and gives up when ctx ends.
func AwaitUnmount(ctx context.Context, location string) (waited bool) {
	if _, err := mounttab.Of(location); err == nil {
		return false
	}
	for _, dir := range socketDirs(os.Geteuid()) {
		if checkPrivate(dir, os.Geteuid()) != nil {
			continue
		}
		paths, _ := filepath.Glob(filepath.Join(dir, socketName(mounttab.Source(location), "*")))
		for _, path := range paths {
			for probe(path) == nil && ctx.Err() == nil {
				waited = true
				time.Sleep(20 * time.Millisecond)
			}
		}
	}
	return waited
}

// MountPoint returns the directory on which the store is mounted.
func (c *Client) MountPoint() string { return c.mount.Dir }

// Stats describes the store and the mount.
func (c *Client) Stats(ctx context.Context) (Stats, error) {
	last, err := c.call(ctx, request{Verb: verbStats}, nil)
	if err != nil {
		return Stats{}, err
	}
	if last.Stats == nil {
		return Stats{}, errors.New("the mount's reply has no statistics")
	}
	return *last.Stats, nil
}

// Compact stores the mount's buffered writes and compacts the store.
func (c *Client) Compact(ctx context.Context) error {
	_, err := c.call(ctx, request{Verb: verbCompact}, nil)
	return err
}

// Backup stores the mount's buffered writes and copies the store to a location. The mount's process writes the copy,
// as its own user. Progress may be nil.
func (c *Client) Backup(ctx context.Context, location string, progress kvrangedb.Progress) error {
	_, err := c.call(ctx, request{Verb: verbBackup, Location: mounttab.Absolute(location)}, progress)
	return err
}

func (c *Client) call(ctx context.Context, req request, progress kvrangedb.Progress) (reply, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.path)
	if err != nil {
		return reply{}, fmt.Errorf("reaching the mount on %q: %w", c.mount.Dir, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	req.Version = protocolVersion
	err = json.NewEncoder(conn).Encode(req)
	for replies := json.NewDecoder(conn); err == nil; {
		var r reply
		switch err = replies.Decode(&r); {
		case err != nil:
		case r.Error != "":
			return r, &remoteError{r.Error, r.Kinds}
		case r.Last:
			return r, nil
		case progress != nil:
			progress(r.Done, r.Total)
		}
	}
	if ctx.Err() != nil {
		return reply{}, ctx.Err()
	}
	return reply{}, fmt.Errorf("the mount on %q stopped answering: %w", c.mount.Dir, err)
}

// A remoteError is the mount's error. It still matches the errorKinds that it did there.
type remoteError struct {
	text  string
	kinds []string
}

func (e *remoteError) Error() string { return e.text }

func (e *remoteError) Unwrap() (kinds []error) {
	for _, name := range e.kinds {
		if kind, known := errorKinds[name]; known {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}
