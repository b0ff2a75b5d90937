package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/kvrangedb"
)

var (
	forReading  = kvrangedb.Options{ReadOnly: true}
	forChanging = kvrangedb.Options{MustExist: true}
)

// acquire calls open, which opens the store or device at the verb's location. An error of open is not yet explained,
// unless the command line or the mount table tells more.
func acquire[T any](a *app, open func() (T, error)) (opened T, err error) {
	location := a.args[0]
	if err := checkLocation(location); err != nil {
		return opened, err
	}
	if opened, err = open(); errors.Is(err, kvrangedb.ErrLocked) {
		if mount, ok := control.MountOf(location); ok {
			return opened, failf(exitInUse, "%q is in use: it is mounted on %q; unmount it first", displayName(location), mount.Dir)
		}
		if err := control.AwaitUnmount(a.ctx, location, notice); err != nil {
			return opened, cmp.Or(context.Cause(a.ctx), failf(exitInUse, "%q is in use: %v", displayName(location), err))
		}
		opened, err = open()
	}
	if errors.Is(err, kvrangedb.ErrNoStore) || errors.Is(err, kvrangedb.ErrIncompatible) {
		if swapped := a.misplacedStore(); swapped != nil {
			err = swapped
		}
	}
	return opened, err
}

func (a *app) open(opts kvrangedb.Options) (*kvrangedb.DB, error) {
	opts.Name, opts.Compression, opts.Memory = a.name, a.compression, a.budget.Budget
	opts.ValueCacheSize = -1 // no verb reads a value twice
	db, err := acquire(a, func() (*kvrangedb.DB, error) { return kvrangedb.Open(a.args[0], &opts) })
	if err == nil && !opts.ReadOnly {
		a.holdExit()
	}
	if errors.Is(err, kvrangedb.ErrOptions) && opts.Shared && opts.Name == "" {
		return nil, usagef("%q was not made as a shared store; leave --shared out, or name a new store", displayName(a.args[0]))
	}
	return db, err
}

// withStore opens the store that the first argument names, calls use, and closes it, which makes all writes durable.
func (a *app) withStore(opts kvrangedb.Options, use func(*kvrangedb.DB) error) error {
	db, err := a.open(opts)
	if err == nil {
		err = useAndClose(db, use)
	}
	return explain(a.args[0], err)
}

func useAndClose(db *kvrangedb.DB, use func(*kvrangedb.DB) error) error {
	err := use(db)
	if closeErr := db.Close(); err == nil {
		return closeErr
	}
	return err
}

// managed is what a store does both when it is open here and when a mount holds it.
type managed interface {
	Stats(context.Context) (control.Stats, error)
	Compact(context.Context) error
	Backup(ctx context.Context, location string, progress kvrangedb.Progress) error
	Scrub(context.Context, scrub.Request, kvrangedb.Progress) (*scrub.Result, error)
}

type unmounted struct{ *kvrangedb.DB }

func (u unmounted) Stats(context.Context) (control.Stats, error) {
	return control.Stats{Store: u.DB.Stats()}, nil
}

func (u unmounted) Backup(ctx context.Context, location string, progress kvrangedb.Progress) error {
	return scrub.Backup(ctx, u.DB, location, progress)
}

func (u unmounted) Scrub(ctx context.Context, req scrub.Request, progress kvrangedb.Progress) (*scrub.Result, error) {
	return scrub.Run(ctx, u.DB, req, progress)
}

// findMount returns nil unless the first argument is a mounted store or a mount point.
func (a *app) findMount() (*control.Client, error) {
	if a.args[0] == "" || a.name != "" { // an empty location would be taken for the working directory
		return nil, nil
	}
	switch mount, err := control.Find(a.args[0]); {
	case err == nil:
		mount.Notice = notice
		return mount, nil
	case errors.Is(err, fs.ErrPermission):
		return nil, err
	case !errors.Is(err, control.ErrNotMounted):
		return nil, failf(exitInUse, "%v", err)
	}
	return nil, nil
}

// withManaged is withStore, but goes through the mount if there is one.
func (a *app) withManaged(opts kvrangedb.Options, use func(managed) error) error {
	switch mount, err := a.findMount(); {
	case err != nil:
		return err
	case mount != nil:
		return explain(a.args[0], use(mount))
	}
	return a.withStore(opts, func(db *kvrangedb.DB) error { return use(unmounted{db}) })
}

// keyWriter opens a store for a verb that writes keys.
type keyWriter struct {
	*app
	creates, force, shared bool
}

func (w *keyWriter) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&w.force, "force", false, "write even if the store holds a file system, which may damage it")
	if w.creates {
		cmd.Flags().BoolVar(&w.shared, "shared", false, "make a new store a shared one, which can be split and checkpointed")
	}
}

func (w *keyWriter) write(use func(*kvrangedb.DB) error) error {
	// A mistyped name must not start a store of its own.
	opts := kvrangedb.Options{MustExist: !w.creates || w.name != "", Shared: w.shared}
	if swapped := w.misplacedStore(); swapped != nil && !w.force && scheme.IsPath(w.args[0]) && !isStoreDir(w.args[0]) {
		return fmt.Errorf("%w, or add --force if this is meant", swapped)
	}
	return w.withStore(opts, func(db *kvrangedb.DB) error {
		if !w.force {
			if holds, err := fsstore.Holds(db); err != nil {
				return err
			} else if holds {
				return usagef("%q holds a file system, which %s could damage; mount it with tablefs-mount, or add --force",
					displayName(w.args[0]), w.cmd.Name())
			}
		}
		return use(db)
	})
}
