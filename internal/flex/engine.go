package flex

import (
	"bytes"
	"errors"
	"math"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Sizes.
const (
	// MaxSize is the largest size of a space.
	MaxSize = math.MaxInt64
	// RecordSize is the most that a data record holds. Reads and writes aligned to it make no extra copy.
	RecordSize = flextree.MaxRecordLen
	// SmallSize is the largest space that is one record.
	SmallSize = RecordSize
	// MaxTxBytes is the most that one Tx may write and insert.
	MaxTxBytes = 128 << 20
	// UnknownSize tells Open that the caller keeps no size, which costs one read.
	UnknownSize = -1
)

var (
	// ErrRange means that an offset or length is negative, or that an insert or collapse lies past the end.
	ErrRange = errors.New("offset or length out of range")
	// ErrTooLarge means that a space would pass MaxSize, or that one change holds too many bytes.
	ErrTooLarge = errors.New("too large")
)

// Summary is what a caller may want to keep in a row of its own.
type Summary struct {
	// Size includes holes, and Allocated does not.
	Size, Allocated int64
}

// Range is Len bytes from Off.
type Range struct{ Off, Len int64 }

// tuning holds the thresholds that tests shrink. None is part of the stored format.
type tuning struct {
	fanout      int
	cachedNodes int
	// A checkpoint is due past any of these. They bound what it writes, and what opening replays.
	dirtyNodes, logRecords, logBytes int
	// headExtents is the most extents for which rewriting the head is as cheap as logging.
	headExtents int
	// sweepNodes is how many nodes one batch reads only to free their extents.
	sweepNodes int
}

var defaultTuning = tuning{
	fanout:      flextree.MaxFanout,
	cachedNodes: 1024,
	dirtyNodes:  40,
	logRecords:  256,
	logBytes:    32 << 10,
	headExtents: 16,
	sweepNodes:  128,
}

// tinyTuning makes deep trees, evictions, checkpoints and detached subtrees common.
var tinyTuning = tuning{fanout: 4, cachedNodes: 6, dirtyNodes: 12, logRecords: 6, logBytes: 200, headExtents: 1, sweepNodes: 2}

// Engine opens the spaces of one store. It is safe for many goroutines, and has none of its own.
type Engine struct {
	store  kv.Store
	queue  []byte
	tuning tuning

	zerosAsHoles bool
}

// NewEngine returns an engine on store. Under the key prefix queue it lists the spaces that need Reclaim;
// with a nil queue it keeps no list.
func NewEngine(store kv.Store, queue []byte) *Engine {
	return &Engine{store: store, queue: bytes.Clone(queue), tuning: defaultTuning}
}

// NewTinyEngine is NewEngine for tests. Its spaces do with kilobytes what others do only with gigabytes.
func NewTinyEngine(store kv.Store, queue []byte) *Engine {
	e := NewEngine(store, queue)
	e.tuning = tinyTuning
	return e
}

// Open returns the space that owns the keys which start with prefix. It does no I/O, and there is nothing to close.
// Size is that of the last committed Summary, 0 for a new space, or UnknownSize.
// A prefix has one Space in use at a time.
func (e *Engine) Open(prefix []byte, size int64) *Space {
	return &Space{engine: e, prefix: string(prefix), size: max(size, UnknownSize)}
}

// Unreclaimed returns the prefixes of the spaces that need Reclaim. Ask once, after opening the store.
func (e *Engine) Unreclaimed() (prefixes [][]byte, err error) {
	if len(e.queue) == 0 {
		return nil, nil
	}
	it, err := e.store.NewIter(kv.IterOptions{LowerBound: e.queue, KeysOnly: true})
	if err != nil {
		return nil, err
	}
	for ok := it.First(); ok && bytes.HasPrefix(it.Key(), e.queue); ok = it.Next() {
		prefixes = append(prefixes, bytes.Clone(it.Key()[len(e.queue):]))
	}
	return prefixes, errors.Join(it.Err(), it.Close())
}

// nearlyFull reports whether a batch may have to fit the store's reserve. The margin is for what the store has
// accepted and not yet written.
func (e *Engine) nearlyFull() bool {
	space := e.store.Space()
	return space.Capacity > 0 && space.Available < min(max(space.Capacity/16, 1<<20), 64<<20)
}

// generations numbers each index in memory. A record number names the same bytes for as long as its index lives.
var generations atomic.Uint64
