package fscore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/logging"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/fs/bundle"
	"github.com/kvrangedb/kvr/internal/kv"
)

// DefaultWriteBuffer is the default bound on buffered writes, for all files together.
const DefaultWriteBuffer = 64 << 20

// DefaultBundleTime is the default for Options.BundleTime.
const DefaultBundleTime = 10 * time.Millisecond

// Options configures a file system. The zero value is the default.
type Options struct {
	// ReadOnly makes every change fail with EROFS, and leaves the store untouched.
	ReadOnly bool
	// WriteBuffer bounds the memory of buffered writes. 0 is DefaultWriteBuffer, or an eighth of the store's memory
	// budget if that is less. With less than 0 nothing is buffered.
	WriteBuffer int64
	// BundleTime is how long operations may wait to go to the store together. 0 is DefaultBundleTime. None waits if it or
	// WriteBuffer is less, or if the store syncs each write.
	BundleTime time.Duration
	// Rows is where rows go unless they are hot.
	Rows RowPlacement
	// SyncInterval is how often changes are made durable unasked. 0 is one second.
	SyncInterval time.Duration
	// SyncWhenQuiet also makes them durable as soon as they pause, a few times a second at most.
	SyncWhenQuiet bool
	// Logger hears when the stored format is raised, and of failures in the background. Nil discards them.
	Logger *slog.Logger
}

// bundles reports whether operations on store may wait for each other.
func (o *Options) bundles(store kv.Store) bool {
	layered, isLayered := store.(kv.Layered)
	return !o.ReadOnly && o.BundleTime > 0 && o.WriteBuffer > 0 && (!isLayered || !layered.SyncsWrites())
}

// FS is an open file system. It is safe for many goroutines, and must be its store's only writer, unless that is a replica.
type FS struct {
	store  kv.Store
	spaces *flex.Engine
	opts   Options
	log    *slog.Logger
	memory *memory.Account
	root   *Node
	ops    sync.Pool

	replica *replica      // nil unless the store follows a writer
	bounded bool          // the store had a capacity when it was opened
	bundles *bundle.Store // the same as store, or nil if no operation waits

	closed   atomic.Bool
	renameMu sync.Mutex
	nodes    table
	counters counters
	dirty    dirtySet
	garbage  garbage
	trees    treeCache
	walked   walkCache

	activity   activity
	stop       context.CancelFunc
	background sync.WaitGroup
}

// kindReclaim is the prefix under which flexspace lists the files whose cut extents are not yet freed.
const kindReclaim = 'r'

func newEngine(store kv.Store) *flex.Engine {
	return flex.NewEngine(store, []byte{kindReclaim}).WithZerosAsHoles()
}

// Open opens the file system in store, and makes one if the store is empty. A store that holds other data, or a newer
// format, gives ErrIncompatible. An earlier format is raised, unless it is only to be read. The caller closes the store,
// after the file system.
func Open(store kv.Store, opts Options) (*FS, error) {
	followed := kv.AsReplica(store)
	opts.ReadOnly = opts.ReadOnly || followed != nil
	found, err := readSuper(store)
	if errors.Is(err, errEmpty) && !opts.ReadOnly {
		found, err = super{version: formatVersion}, format(store)
	}
	if err != nil {
		return nil, err
	}
	budget := kv.BudgetOf(store)
	opts.WriteBuffer = cmp.Or(opts.WriteBuffer, min(DefaultWriteBuffer, budget.Limit()/writeBufferShare))
	opts.SyncInterval = cmp.Or(opts.SyncInterval, time.Second)
	opts.BundleTime = cmp.Or(opts.BundleTime, DefaultBundleTime)
	fs := &FS{store: store, opts: opts, log: logging.Guard(opts.Logger)}
	fs.activity.began, fs.dirty.filling, fs.garbage.waiting = newSignal(), newSignal(), newSignal()
	fs.dirty.nodes = map[*Node]struct{}{}
	if followed != nil {
		fs.replica = &replica{store: followed, nodes: &fs.nodes}
	}
	if err := fs.loadRoot(); err != nil {
		return nil, fmt.Errorf("reading the root directory: %w", err)
	}
	if err := fs.loadCounters(); err != nil {
		return nil, fmt.Errorf("reading the inode counters: %w", err)
	}
	if !opts.ReadOnly {
		if err := found.raise(store, fs.log); err != nil {
			return nil, err
		}
	}
	fs.memory = budget.NewAccount()
	fs.nodes.memory, fs.trees.nodes = fs.memory, make([]atomic.Pointer[Node], treesWithin(budget.Limit()))
	fs.bounded = store.Space().Capacity > 0
	var ctx context.Context
	ctx, fs.stop = context.WithCancel(context.Background())
	if opts.bundles(store) {
		fs.bundles = bundle.New(store, func() bool { return fs.hasRoomBeside(fs.dirty.bytes.Load(), roomMargin) })
		fs.store = fs.bundles
		fs.background.Go(func() { fs.bundles.Run(ctx, opts.BundleTime) })
	}
	fs.spaces = newEngine(fs.store).WithTreeMemory(budget.Limit() / treesShare / int64(len(fs.trees.nodes)))
	if opts.ReadOnly {
		return fs, nil
	}
	if err := fs.finishRemovals(ctx); err != nil {
		fs.log.Warn("cannot free the space of removed files", "cause", err)
	}
	fs.background.Go(func() { fs.syncLoop(ctx) })
	fs.background.Go(func() { fs.garbageLoop(ctx) })
	return fs, nil
}

func (fs *FS) loadRoot() error {
	o := &op{fs: fs}
	a, err := o.sharedRow(tag{RootIno, TypeDir})
	if err == nil {
		fs.root, _ = fs.nodes.install(&a, place{kind: kindInode}, nil, 0)
	}
	return err
}

// Err returns ErrClosed after Close, and nil before.
func (fs *FS) Err() error {
	if fs.closed.Load() {
		return device.ErrClosed
	}
	return nil
}

// writable is checked just before each batch. Close applies batches of its own, so it does not look at closed.
func (fs *FS) writable() error {
	if fs.opts.ReadOnly {
		return syscall.EROFS
	}
	return nil
}

// mutate runs one operation that changes the file system. If the store is full while removed files still hold space,
// it frees that and runs the operation again.
func (fs *FS) mutate(change func(*op) error) error {
	if err := cmp.Or(fs.Err(), fs.writable()); err != nil {
		return err
	}
	o := fs.begin()
	defer o.end()
	reaped := fs.garbage.reaped.Load()
	err := change(o)
	if err != nil && errors.Is(err, device.ErrNoSpace) {
		if fs.freeRemoved(); fs.garbage.reaped.Load() != reaped {
			o.batch.Reset()
			err = change(o)
		}
	}
	return err
}

// Sync makes every change so far durable, buffered writes included.
func (fs *FS) Sync() error {
	if err := fs.Err(); err != nil || fs.opts.ReadOnly {
		return err
	}
	return fs.syncAll()
}

func (fs *FS) syncAll() error {
	fs.reap()
	return cmp.Or(fs.flushAll(), fs.store.Sync())
}

// Close makes every change durable. Later calls give ErrClosed. It does not wait for references to be released.
func (fs *FS) Close() error {
	// Under this lock, so that no file becomes dirty unseen.
	fs.dirty.mu.Lock()
	wasClosed := fs.closed.Swap(true)
	fs.dirty.mu.Unlock()
	if wasClosed {
		return device.ErrClosed
	}
	defer fs.memory.Close()
	fs.stop()
	fs.background.Wait()
	if fs.opts.ReadOnly {
		return nil
	}
	err := fs.flushAll()
	fs.reap()
	if fs.bundles != nil {
		defer fs.bundles.Detach()
	}
	return cmp.Or(err, fs.store.Sync())
}

// ReadOnly reports whether changes are refused.
func (fs *FS) ReadOnly() bool { return fs.opts.ReadOnly }
