//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// askToRemount passes the options to the server of a mount. As for any file system, the location does not count.
func askToRemount(ctx context.Context, c *config, options string) error {
	if mount, err := mounttab.At(mounttab.RealPath(c.dir)); err != nil || !mount.IsTableFS() {
		return fmt.Errorf("no TableFS is mounted on %q: leave remount out", c.dir)
	}
	client, err := control.Find(c.dir)
	if err != nil {
		return err
	}
	client.Notice = notice
	if err := client.Remount(ctx, options, c.byMount8); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// Remount changes the flags that the kernel applies. It refuses what would need the store to be opened again.
func (s *session) Remount(r control.Remount) error {
	s.flagsMu.Lock()
	defer s.flagsMu.Unlock()
	var asked config
	asked.mount.Flags = s.flags
	if r.ByMount8 {
		asked.assumeMount8()
		asked.mount.Flags.Atime = s.flags.Atime // the kernel's rule for a remount that names none
	}
	const sloppy = true // the caller has been strict, if it was to be
	if err := asked.parseOptions(r.Options, sloppy); err != nil {
		return err
	}
	if word := s.cannotChange(&asked); word != "" {
		return fmt.Errorf("a remount cannot add the option %q: unmount %q, and mount it again", word, r.Dir)
	}
	flags := asked.mount.Flags
	flags.Sync, flags.DirSync = s.flags.Sync, s.flags.DirSync // they stay true of the store
	if err := s.mount.Remount(r.Dir, flags); err != nil {
		return err
	}
	s.flags = flags
	s.log.Info("remounted", "options", r.Options)
	return s.fs.Sync()
}

// cannotChange returns an option that is asked for, and that this mount lacks for good, or "".
func (s *session) cannotChange(asked *config) string {
	switch flags := asked.mount.Flags; {
	case !flags.ReadOnly && s.cfg.store.ReadOnly:
		return "rw"
	case flags.Sync && !s.flags.Sync:
		return "sync"
	case flags.DirSync && !s.cfg.store.SyncWrites:
		return "dirsync"
	}
	for _, word := range asked.lasting {
		isImplied := word == "default_permissions" && s.cfg.mount.ChecksPermissions()
		if !isImplied && !slices.Contains(s.cfg.lasting, word) {
			return word
		}
	}
	return ""
}
