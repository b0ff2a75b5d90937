package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Client calls one mount. There is nothing to close.
type Client struct {
	// Notice, if it is set, hears that a call is waiting for a server that is suspended.
	Notice func(string)

	path  string
	mount mounttab.Entry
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
	last.Stats.MountPoint = c.mount.Dir // it may have been moved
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

// Scrub checks or salvages the store. A copy is made as Backup's is.
func (c *Client) Scrub(ctx context.Context, req scrub.Request, progress kvrangedb.Progress) (*scrub.Result, error) {
	if req.SalvageTo != "" {
		req.SalvageTo = mounttab.Absolute(req.SalvageTo)
	}
	last, err := c.call(ctx, request{Verb: verbScrub, Scrub: req}, progress)
	if err == nil && last.Scrubbed == nil {
		return nil, errors.New("the mount's reply has no result")
	}
	return last.Scrubbed, err
}

// Remount changes the mount's options.
func (c *Client) Remount(ctx context.Context, options string, byMount8 bool) error {
	_, err := c.call(ctx, request{Verb: verbRemount, Remount: Remount{c.mount.Dir, options, byMount8}}, nil)
	return err
}

// watchServer gives notice once if the server is suspended before ctx ends.
func (c *Client) watchServer(ctx context.Context, pid int) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(noticeDelay):
		}
		if isSuspended(pid) {
			c.Notice(fmt.Sprintf(`waiting for the mount on %q, which is suspended; resume it with "kill -CONT %d"`, c.mount.Dir, pid))
			return
		}
	}
}

func (c *Client) call(ctx context.Context, req request, progress kvrangedb.Progress) (reply, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.path)
	if err != nil {
		return reply{}, fmt.Errorf("reaching the mount on %q: %w", c.mount.Dir, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if c.Notice != nil {
		calling, finish := context.WithCancel(ctx)
		defer finish()
		go c.watchServer(calling, peerOf(conn))
	}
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
