//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A session is a mounted store.
type session struct {
	cfg       *config
	log       *slog.Logger
	db        *kvrangedb.DB
	storeDirs []os.FileInfo // and not their paths, since they may be renamed
	fs        *fscore.FS
	mount     *fusefs.Mount
	controls  *control.Server
	metrics   net.Listener // or nil

	flagsMu sync.Mutex
	flags   fusefs.Flags // as of the last remount
}

var _ control.Handler = (*session)(nil)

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
	if err := s.checkDestination(location); err != nil {
		return err
	}
	if err := s.fs.Sync(); err != nil {
		return err
	}
	return scrub.Backup(ctx, s.db, location, progress)
}

func (s *session) Scrub(ctx context.Context, req scrub.Request, progress kvrangedb.Progress) (*scrub.Result, error) {
	if req.SalvageTo == "" {
		return scrub.Run(ctx, s.db, req, progress)
	}
	if err := s.checkDestination(req.SalvageTo); err != nil {
		return nil, err
	}
	// Writes that cannot be stored are no reason not to save the rest.
	syncErr := s.fs.Sync()
	result, err := scrub.Run(ctx, s.db, req, progress)
	if err == nil && syncErr != nil {
		unstored := scrub.Fault{Cause: "the mount's last writes could not be stored: " + syncErr.Error(), LostCommits: true}
		result.Faults, result.Whole = append(result.Faults, unstored), false
	}
	return result, err
}

func (s *session) checkDestination(location string) error {
	for _, dir := range mounttab.StoreDirs(location) {
		if s.isInMount(dir) || s.isInStore(dir) {
			return fmt.Errorf("%w: the copy %q would be inside what it copies; name a new directory outside it", device.ErrLocation, dir)
		}
	}
	return nil
}

// isInMount also knows the places to which the mount has been moved or bound.
func (s *session) isInMount(path string) bool {
	places, _ := mounttab.WithDevice(s.mount.Entry().Device)
	return slices.ContainsFunc(places, func(place mounttab.Entry) bool { return mounttab.Within(path, place.Dir) })
}

func (s *session) isInStore(path string) bool {
	for ; path != "/"; path = filepath.Dir(path) {
		info, err := os.Stat(path)
		if err == nil && slices.ContainsFunc(s.storeDirs, func(dir os.FileInfo) bool { return os.SameFile(dir, info) }) {
			return true
		}
	}
	return false
}
