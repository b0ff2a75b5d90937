//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A session is a mounted store.
type session struct {
	cfg   *config
	db    *kvrangedb.DB
	fs    *fscore.FS
	mount *fusefs.Mount
}

var _ control.Handler = (*session)(nil)

// serve mounts the store, calls ready, and returns when the store is unmounted and closed.
func serve(ctx context.Context, c *config, logTo io.Writer, ready func()) error {
	// Later signals are ignored too, so that an impatient user cannot cut the last flush short.
	ctx, stopSignals := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stopSignals()
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		ctx, stopSignals = signal.NotifyContext(ctx, syscall.SIGHUP)
		defer stopSignals()
	}
	signal.Ignore(syscall.SIGPIPE)

	if err := checkArguments(c); err != nil {
		return err
	}
	log, err := newLogger(c, logTo)
	if err != nil {
		return err
	}
	var metrics net.Listener
	if c.metricsAddress != "" {
		if metrics, err = net.Listen("tcp", c.metricsAddress); err != nil {
			return fmt.Errorf("cannot serve metrics (%w): choose another address", err)
		}
		defer metrics.Close()
	}
	s, err := startSession(ctx, c)
	if err != nil {
		return err
	}
	controls, err := control.Listen(s.mount.Entry(), s)
	if err != nil {
		log.Warn("kvrangedb stats, compact and backup will not reach this mount", "cause", err)
	} else {
		defer controls.Close()
	}
	if metrics != nil {
		log.Info("serving metrics", "address", metrics.Addr())
		go s.serveMetrics(metrics)
	}
	log.Info("mounted", "store", c.mount.Source, "on", c.dir)
	ready()
	tellSystemd("READY=1")

	select {
	case <-ctx.Done():
	case <-s.mount.Done():
	}
	tellSystemd("STOPPING=1")
	detachErr := s.mount.Detach()
	if controls != nil {
		controls.Stop()
	}
	if err := errors.Join(s.fs.Close(), s.db.Close()); err != nil {
		return errors.Join(fmt.Errorf("the last writes may not have been stored: %w", err), detachErr)
	}
	return detachErr
}

func newLogger(c *config, to io.Writer) (*slog.Logger, error) {
	if c.logPath != "" {
		if within(mounttab.RealPath(c.logPath), c.dir) {
			return nil, fmt.Errorf("the mount would hide its log, %q: keep it outside the mount point", c.logPath)
		}
		file, err := os.OpenFile(c.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return nil, fmt.Errorf("cannot write the log: %w", err)
		}
		_ = debug.SetCrashOutput(file, debug.CrashOptions{})
		to = file
	}
	log := slog.New(slog.NewTextHandler(to, nil))
	c.store.Logger, c.fs.Logger, c.mount.Logger = log, log, log
	return log, nil
}

func startSession(ctx context.Context, c *config) (_ *session, err error) {
	s := &session{cfg: c}
	if s.db, err = openStore(ctx, c); err != nil {
		return nil, err
	}
	if s.fs, err = fscore.Open(kvdb.New(s.db), c.fs); err != nil {
		return nil, errors.Join(explainStoreError(c, err), s.db.Close())
	}
	if err = os.MkdirAll(c.dir, 0o755); err != nil {
		err = fmt.Errorf("cannot make the mount point (%w): choose a directory of your own", err)
	} else {
		s.mount, err = fusefs.Serve(s.fs, c.dir, c.mount)
	}
	if err != nil {
		return nil, errors.Join(err, s.fs.Close(), s.db.Close())
	}
	return s, nil
}

func (s *session) Stats() (control.Stats, error) {
	usage, err := s.fs.Usage()
	return control.Stats{
		MountPoint: s.cfg.dir, PID: os.Getpid(), Store: s.db.Stats(),
		Inodes: usage.Inodes, CachedInodes: s.fs.NodeCount(), BufferedBytes: usage.Buffered, Requests: s.mount.Requests(),
	}, err
}

func (s *session) Compact(ctx context.Context) error {
	// Writes that do not fit are no reason not to make room.
	if err := s.fs.Sync(); err != nil && !errors.Is(err, kvrangedb.ErrNoSpace) {
		return err
	}
	return s.db.Compact(ctx)
}

func (s *session) Backup(ctx context.Context, location string, progress kvrangedb.Progress) error {
	if dir, ok := mounttab.StoreDir(location); ok && within(dir, s.cfg.dir) {
		return fmt.Errorf("%q is inside the file system that it would copy: choose a place outside %q", dir, s.cfg.dir)
	}
	if err := s.fs.Sync(); err != nil {
		return err
	}
	return s.db.Backup(ctx, location, progress)
}

// tellSystemd follows sd_notify(3), if a service of Type=notify is running this.
func tellSystemd(state string) {
	if path := os.Getenv("NOTIFY_SOCKET"); path != "" {
		if conn, err := net.Dial("unixgram", path); err == nil {
			_, _ = io.WriteString(conn, state)
			conn.Close()
		}
	}
}
