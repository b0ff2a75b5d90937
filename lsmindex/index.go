package lsmindex

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/rangefilter"
)

// Options configures an index. The zero value, and nil, are the default. None of it is stored.
type Options struct {
	// ReadOnly leaves the device untouched, and shares it with other readers. The index must exist.
	ReadOnly bool
	// CacheSize bounds the bytes of blocks that are kept in memory. 0 means 8 MiB, and with less none are kept.
	CacheSize int64
}

const defaultCacheSize = 8 << 20

// defaultSizes shapes the index. Tests shrink it, and none of it is part of the stored format.
var defaultSizes = index.Sizes{Block: 8<<10 - 8, PartitionKeys: 64 << 10, PartitionBytes: 2 << 20, Kept: 32 << 10, Rewrite: 2 << 20}

// Index is an open index. It is safe for many goroutines. Commits take turns, and reads go on beside them.
type Index struct {
	engine  index.Index
	sizes   index.Sizes
	release func()

	// writing guards writer, and is taken before mu.
	writing sync.Mutex
	writer  *writer // nil if the index is read-only

	// mu guards current, which changes only under both locks. A reader holds mu while it uses the device, so once a
	// version is replaced, only the scans that it has counted can read it.
	mu      sync.RWMutex
	current *version // nil once the index is closed
}

// A version is the index as one commit left it.
type version struct {
	tree  index.Version
	pages pages
	// damage is why some partitions could not be loaded, if any could not. Only Repair may follow such a version, since an
	// edit would store them as empty.
	damage error
	// end is the first record that had not been written when the version was made.
	end   record.ID
	scans atomic.Int64
}

// objects returns all that the version has on the device.
func (v *version) objects() []record.Ref {
	return slices.AppendSeq(v.pages.objects(), v.tree.Objects())
}

// Open opens the index on dev, and makes an empty one if there is none. The caller closes dev, after the index.
//
// A device that holds a store, a member of an array or a newer format gives [device.ErrIncompatible], and is left
// untouched. One that another opener has claimed gives [device.ErrLocked]. A damaged index opens, so that it can be read
// and repaired.
func Open(dev device.Device, opts *Options) (*Index, error) {
	x, err := open(dev, *cmp.Or(opts, &Options{}), defaultSizes)
	if err != nil {
		return nil, fmt.Errorf("open index: %w", err)
	}
	return x, nil
}

func open(dev device.Device, opts Options, sizes index.Sizes) (*Index, error) {
	if dev == nil {
		return nil, fmt.Errorf("the device is nil: %w", device.ErrNoStore)
	}
	access := device.ReadWrite
	if opts.ReadOnly {
		access = device.ReadOnly
	}
	release, err := dev.Claim(access)
	if err != nil {
		return nil, err
	}
	x := &Index{sizes: sizes, release: release}
	if err := x.load(dev, opts); err != nil {
		release()
		return nil, err
	}
	return x, nil
}

func (x *Index) load(dev device.Device, opts Options) error {
	r, err := readRoot(dev)
	if errors.Is(err, device.ErrNoStore) && !opts.ReadOnly {
		r, err = createRoot(dev)
	}
	if err != nil {
		return err
	}
	objects := record.NewObjects(dev, r.span, record.ID{Kind: record.Object, Epoch: r.epoch + 1})
	objects.Heal(record.NewRepairs(dev, opts.ReadOnly, slog.New(slog.DiscardHandler)))
	x.engine = lsm.New(lsm.Config{
		Objects:         objects,
		CacheSize:       max(0, cmp.Or(opts.CacheSize, defaultCacheSize)),
		Sizes:           func() *index.Sizes { return &x.sizes },
		LoadParallelism: max(dev.Limits().QueueDepth, runtime.GOMAXPROCS(0)),
		Filter:          &rangefilter.Options{},
		Weigh:           func(*index.Entry) int64 { return 0 }, // an entry holds nothing outside the index
		Wake:            func() {},                             // the next commit compacts
	})
	x.current, err = loadVersion(x.engine, objects, r)
	if err != nil || opts.ReadOnly {
		return err
	}
	x.writer, err = newWriter(dev, objects, r, x.current)
	return err
}

func loadVersion(engine index.Index, objects *record.Objects, r root) (*version, error) {
	listed, err := readPageList(objects, r.pageList)
	if err != nil {
		return nil, err
	}
	v := &version{pages: pages{list: r.pageList}, end: objects.Next()}
	v.tree, v.pages.directory, err = engine.Load(listed, index.LoadOptions{})
	if errors.Is(err, device.ErrCorrupt) {
		v.damage = err
		v.tree, v.pages.directory, err = engine.Load(listed, index.LoadOptions{Salvage: true})
	}
	return v, err
}

// replace makes v the version that new reads see, and returns the one that they saw. The caller holds writing.
func (x *Index) replace(v *version) (old *version) {
	x.mu.Lock()
	defer x.mu.Unlock()
	old, x.current = x.current, v
	return old
}

// Close frees what scans were holding, and gives up the claim on the device. It waits for a commit in progress.
// Later calls, and scans in progress, give [device.ErrClosed].
func (x *Index) Close() error {
	x.writing.Lock()
	defer x.writing.Unlock()
	last := x.replace(nil)
	if last == nil {
		return fmt.Errorf("close index: %w", device.ErrClosed)
	}
	defer x.release()
	if x.writer == nil {
		return nil
	}
	if err := x.writer.close(last); err != nil {
		return fmt.Errorf("close index: %w", err)
	}
	return nil
}
