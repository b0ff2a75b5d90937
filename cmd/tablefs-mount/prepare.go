//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func swapped(c *config) error {
	return fmt.Errorf("%q is a store, not a mount point: name the store first, as in \"%s LOCATION MOUNTPOINT\"",
		mounttab.Source(c.dir), programName)
}

// checkArguments finds the mistakes that it can before anything is made, and makes the paths absolute.
func checkArguments(c *config) error {
	switch _, err := os.Lstat(c.dir); {
	case !errors.Is(err, fs.ErrNotExist):
	case !scheme.IsPath(c.dir):
		return swapped(c)
	case c.dir == scheme.Stream:
		return errors.New(`"-" is no mount point: name a directory, or write ./- for one of that name`)
	}
	if err := scheme.CheckTyping(c.location); err != nil {
		return fmt.Errorf("%w: %w", device.ErrLocation, err)
	}
	c.location, c.dir = mounttab.Absolute(c.location), mounttab.RealPath(c.dir)
	c.mount.Source = mounttab.Source(c.location)
	if c.store.Name != "" { // so that a command for the location's first store does not reach this one
		c.mount.Source += "#" + c.store.Name
	}
	for _, storeDir := range mounttab.StoreDirs(c.location) {
		if mounttab.Within(storeDir, c.dir) {
			return fmt.Errorf("the mount on %q would hide its own store, %q: keep the store outside the mount point", c.dir, storeDir)
		}
		if mounttab.Within(c.dir, storeDir) {
			return fmt.Errorf("the mount point %q is inside the store %q: choose a directory outside it", c.dir, storeDir)
		}
	}
	return nil
}

// isMountedAlready reports whether the mount that is asked for is there. "mount -a" cannot tell by itself where the
// mount table spells a location otherwise than fstab: without its options or its password.
func isMountedAlready(c *config) (bool, error) {
	mount, err := mounttab.At(c.dir)
	if err != nil || !control.Serves(mount, c.identify()) {
		return false, nil //nolint:nilerr // clearMountPoint reports it
	}
	if !c.mount.Flags.Matches(mount) {
		return true, fmt.Errorf("the store is mounted on %q already, as %s: change that with -o remount", c.dir, mount.Options)
	}
	return true, nil
}

func (c *config) identify() control.Store {
	return control.Store{Identity: mounttab.Identity(c.location), Name: c.store.Name}
}

// clearMountPoint makes sure that a mount could be made, and takes away a dead one.
func clearMountPoint(c *config) error {
	if err := fusefs.CheckSystem(c.mount.AllowOther); err != nil {
		return err
	}
	if err := fusefs.ClearMountPoint(c.dir); err != nil {
		return err
	}
	return checkMountPoint(c)
}

func checkMountPoint(c *config) error {
	dir, err := os.OpenFile(c.dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("the mount point %q is not a directory: name an empty or new directory", c.dir)
	case err != nil:
		return fmt.Errorf("cannot use the mount point (%w): choose a directory of your own", err)
	}
	defer dir.Close()
	if _, err := dir.Readdirnames(1); !errors.Is(err, io.EOF) {
		dev, err := device.Open(c.dir, device.OpenReadOnly)
		if err == nil {
			dev.Close()
		}
		if err == nil || errors.Is(err, device.ErrLocked) {
			return swapped(c)
		}
		if !c.nonEmpty {
			return fmt.Errorf("the mount point %q is not empty: choose an empty directory, or hide its files with -o nonempty", c.dir)
		}
	}
	if os.Geteuid() != 0 && unix.Access(c.dir, unix.W_OK) != nil {
		return fmt.Errorf("this user may not write to the mount point %q: choose a directory of your own", c.dir)
	}
	return nil
}

func openStore(ctx context.Context, c *config) (*kvrangedb.DB, error) {
	db, err := inspectAndOpen(c)
	if errors.Is(err, kvrangedb.ErrLocked) {
		if err := control.AwaitUnmount(ctx, c.location, notice); err != nil {
			return nil, fmt.Errorf("the store %q is in use: %w", c.mount.Source, err)
		}
		db, err = inspectAndOpen(c)
	}
	if err != nil {
		return nil, explainStoreError(c, err)
	}
	return db, nil
}

func inspectAndOpen(c *config) (*kvrangedb.DB, error) {
	if !c.store.ReadOnly {
		look := kvrangedb.Options{ReadOnly: true, Name: c.store.Name, Memory: c.store.Memory, ValueCacheSize: -1}
		if err := fsstore.Inspect(kvrangedb.Open(c.location, &look)); err != nil {
			return nil, err
		}
	}
	return kvrangedb.Open(c.location, &c.store)
}

// explainStoreError adds what to do.
func explainStoreError(c *config, err error) error {
	var advice string
	switch {
	case errors.Is(err, kvrangedb.ErrLocked):
		if other, ok := control.MountOf(c.location); ok {
			return fmt.Errorf("the store %q is in use: it is mounted on %q; use that mount, or unmount it first", c.mount.Source, other.Dir)
		}
		advice = "stop the program that has it open"
	case errors.Is(err, kvrangedb.ErrFenced):
		advice = "stop the other writer, or follow it with -o ro"
	case errors.Is(err, kvrangedb.ErrStale):
		advice = "mount again"
	case errors.Is(err, kvrangedb.ErrNoStore) && c.store.Name != "":
		advice = "check the name and the location"
	case errors.Is(err, kvrangedb.ErrReadOnly) && c.store.Name != "":
		advice = "add -o ro"
	case errors.Is(err, kvrangedb.ErrNoStore):
		advice = "check the location, or mount once without -o ro to make it"
	case errors.Is(err, kvrangedb.ErrOptions) && c.store.Shared && c.store.Name == "":
		advice = "leave -o shared out, or name a new store"
	case errors.Is(err, syscall.ENOTDIR):
		advice = "check the location, which leads through a file"
	case errors.Is(err, array.ErrMembers):
		advice = "name all of its members, and no other device"
	case errors.Is(err, kvrangedb.ErrIncompatible) && !strings.Contains(err.Error(), "; "): // else it has advice already
		advice = "name a TableFS store of this version, or a new or empty directory"
	case errors.Is(err, kvrangedb.ErrCorrupt) && !strings.Contains(err.Error(), "kvrangedb check"):
		advice = "run \"kvrangedb check\" on it"
	case errors.Is(err, kvrangedb.ErrNoSpace), errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		advice = "free some room on its disk, or mount with -o ro"
	case errors.Is(err, kvrangedb.ErrReadOnly), errors.Is(err, syscall.EROFS):
		advice = "mount with -o ro, or keep the store on a disk that can be written"
	case errors.Is(err, fs.ErrPermission):
		advice = "run as the store's owner, or choose a directory of your own"
	default:
		return fmt.Errorf("cannot open the store %q: %w", c.mount.Source, err)
	}
	return fmt.Errorf("cannot open the store %q: %w; %s", c.mount.Source, err, advice)
}
