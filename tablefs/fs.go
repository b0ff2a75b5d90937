package tablefs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Options configures a file system. Nil means the defaults.
type Options struct {
	// ReadOnly makes every change fail with EROFS. It is implied by a store that is open read-only.
	ReadOnly bool
	// WriteBuffer bounds the memory of buffered writes, for all files together. 0 is 64 MiB, or an eighth of the store's
	// memory budget if that is less. A negative size is none.
	WriteBuffer int64
	// Memory is [kvrangedb.Options.Memory] for the store that Open opens. A file system keeps to its store's budget.
	Memory *kvrangedb.Budget
	// Logger hears when the stored format is raised, and of failures in the background. Nil discards them.
	Logger *slog.Logger
}

// FS is an open file system.
type FS struct {
	core     *fscore.FS
	db       *kvrangedb.DB
	ownsDB   bool
	uid, gid uint32
	closing  sync.Once
}

var (
	_ fs.ReadDirFS  = (*FS)(nil)
	_ fs.ReadFileFS = (*FS)(nil)
	_ fs.ReadLinkFS = (*FS)(nil)
	_ fs.StatFS     = (*FS)(nil)
)

// Open opens the file system in the store at a location, making both if there is none. A store that holds other data,
// or a newer format, is refused, untouched, with [kvrangedb.ErrIncompatible]. An earlier format is raised to this one
// unless the file system is opened read-only, and earlier releases then refuse it.
func Open(location string, opts *Options) (*FS, error) {
	opts = cmp.Or(opts, &Options{})
	if !opts.ReadOnly {
		look := kvrangedb.Options{ReadOnly: true, Memory: opts.Memory, ValueCacheSize: -1}
		if err := fsstore.Inspect(kvrangedb.Open(location, &look)); err != nil {
			return nil, err
		}
	}
	db, err := kvrangedb.Open(location, &kvrangedb.Options{ReadOnly: opts.ReadOnly, Memory: opts.Memory, Logger: opts.Logger})
	if err != nil {
		return nil, err
	}
	fsys, err := OpenDB(db, opts)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	fsys.ownsDB = true
	return fsys, nil
}

// OpenDB is Open on a store that the caller keeps, and closes after the file system. Nothing else may write to it.
func OpenDB(db *kvrangedb.DB, opts *Options) (*FS, error) {
	opts = cmp.Or(opts, &Options{})
	if err := claim(db); err != nil {
		return nil, err
	}
	readOnly := opts.ReadOnly || errors.Is(db.Apply(new(kvrangedb.Batch)), kvrangedb.ErrReadOnly)
	core, err := fscore.Open(kvdb.New(db), fscore.Options{ReadOnly: readOnly, WriteBuffer: opts.WriteBuffer, Logger: opts.Logger})
	if err != nil {
		claimed.Delete(db)
		return nil, fmt.Errorf("tablefs: %w", err)
	}
	return &FS{core: core, db: db, uid: uint32(os.Geteuid()), gid: uint32(os.Getegid())}, nil
}

// claimed holds each *kvrangedb.DB that an FS or a check is using. Two of those would undo each other's changes.
var claimed sync.Map

func claim(db *kvrangedb.DB) error {
	if _, taken := claimed.LoadOrStore(db, nil); taken {
		return fmt.Errorf("tablefs: %w: its file system is open already", kvrangedb.ErrLocked)
	}
	return nil
}

// Sync makes every change so far durable.
func (fsys *FS) Sync() error { return pathError("sync", ".", fsys.core.Sync()) }

// Close makes every change durable, those to files that are still open included. Later calls give [fs.ErrClosed].
func (fsys *FS) Close() error {
	err := fs.ErrClosed
	fsys.closing.Do(func() {
		err = fsys.core.Close()
		claimed.Delete(fsys.db)
		if fsys.ownsDB {
			err = cmp.Or(err, fsys.db.Close())
		}
	})
	return pathError("close", ".", err)
}
