//go:build linux

package main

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

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/cmd/internal/interrupt"
	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
)

// A caller is whoever started the server.
type caller interface {
	// defaultLog is where messages go if no file is named.
	defaultLog() io.Writer
	// ready says that the mount is serving. After an error it is unmounted.
	ready() error
	stopping()
}

// serve mounts the store, and returns when it is unmounted and closed.
func serve(signals *interrupt.Watch, c *config, by caller) (err error) {
	if err := checkArguments(c); err != nil {
		return err
	}
	if c.byMount8 {
		if isMounted, err := isMountedAlready(c); isMounted {
			return err
		}
	}
	if err := clearMountPoint(c); err != nil {
		return err
	}
	s := &session{cfg: c, flags: c.mount.Flags}
	if s.log, err = newLogger(c, by); err != nil {
		return err
	}
	if err := s.start(signals); err != nil {
		return err
	}
	_ = os.Chdir("/") // so as not to keep another file system busy
	s.log.Info("mounted", "store", c.mount.Source, "on", c.dir)
	if err = by.ready(); err == nil {
		select {
		case <-signals.Context().Done():
		case <-s.mount.Done():
		}
	}
	by.stopping()
	err = errors.Join(err, s.end())
	// In the foreground, main reports it on standard error.
	if _, isForeground := by.(foreground); err != nil && (!isForeground || c.logPath != "") {
		s.log.Error("the mount ended badly", "cause", err)
	}
	return err
}

// start makes the mount. If it fails, it leaves neither a new store nor a new mount point.
func (s *session) start(signals *interrupt.Watch) (err error) {
	c, ctx := s.cfg, signals.Context()
	if s.metrics, err = listenForMetrics(ctx, c); err != nil {
		return err
	}
	storeDirs := mounttab.StoreDirs(c.location)
	newDirs := missingDirs(append(storeDirs, c.dir))
	defer func() {
		if err != nil {
			for _, dir := range newDirs {
				_ = syscall.Rmdir(dir)
			}
		}
	}()
	if s.db, err = openStore(ctx, c); err != nil {
		return err
	}
	identity := c.identify()
	for _, dir := range storeDirs {
		if info, err := os.Stat(dir); err == nil {
			s.storeDirs = append(s.storeDirs, info)
		}
	}
	if s.fs, err = fscore.Open(kvdb.New(s.db), c.fs); err != nil {
		return errors.Join(explainStoreError(c, err), s.db.Close())
	}
	signals.Hold()
	if err := s.attach(ctx); err != nil {
		return errors.Join(err, s.abandon(storeDirs, newDirs))
	}
	s.controls = control.Listen(s.mount.Entry(), identity, s, s.log)
	if s.metrics != nil {
		s.log.Info("serving metrics", "address", s.metrics.Addr())
		go s.serveMetrics(s.metrics)
	}
	return nil
}

// listenForMetrics returns nil if none are asked for.
func listenForMetrics(ctx context.Context, c *config) (listener net.Listener, err error) {
	if c.metricsAddress == "" {
		return nil, nil
	}
	listener, err = net.Listen("tcp", c.metricsAddress)
	if errors.Is(err, syscall.EADDRINUSE) { // perhaps by this store's last mount
		if err := control.AwaitUnmount(ctx, c.location, notice); err != nil {
			return nil, err
		}
		listener, err = net.Listen("tcp", c.metricsAddress)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics (%w): choose another address", err)
	}
	return listener, nil
}

// missingDirs returns those of the paths and their parents that do not exist, each before its parent.
func missingDirs(paths []string) (missing []string) {
	for _, path := range paths {
		for ; ; path = filepath.Dir(path) {
			if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
				break
			}
			missing = append(missing, path)
		}
	}
	return missing
}

func (s *session) attach(ctx context.Context) (err error) {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := os.MkdirAll(s.cfg.dir, 0o755); err != nil {
		return fmt.Errorf("cannot make the mount point (%w): choose a directory of your own", err)
	}
	s.mount, err = fusefs.Serve(s.fs, s.cfg.dir, s.cfg.mount)
	return err
}

// abandon closes a store that was never mounted, and removes it if this command made it.
func (s *session) abandon(storeDirs, newDirs []string) error {
	usage, err := s.fs.Usage()
	isEmpty := err == nil && usage.Inodes == 1
	wasThere := slices.ContainsFunc(storeDirs, func(dir string) bool { return !slices.Contains(newDirs, dir) })
	isAllDirs := len(storeDirs) == len(scheme.Members(s.cfg.location))
	if !isEmpty || wasThere || !isAllDirs {
		return errors.Join(s.fs.Close(), s.db.Close())
	}
	// While it is locked, so that it cannot have become another command's.
	for _, dir := range storeDirs {
		_ = os.RemoveAll(dir)
	}
	_, _ = s.fs.Close(), s.db.Close()
	return nil
}

// slowEnd is how long ending may take without a word.
const slowEnd = 3 * time.Second

// end unmounts, and stores all writes.
func (s *session) end() error {
	defer time.AfterFunc(slowEnd, func() {
		s.log.Warn("waiting for the store to take the last writes; SIGKILL would lose them")
	}).Stop()
	endErr := s.mount.End()
	s.controls.Stop()
	if s.metrics != nil {
		s.metrics.Close()
	}
	err := errors.Join(s.fs.Close(), s.db.Close())
	if err != nil {
		err = fmt.Errorf("the last writes may not have been stored: %w", err)
	}
	s.controls.Close()
	return errors.Join(err, s.mount.Losses(), endErr)
}
