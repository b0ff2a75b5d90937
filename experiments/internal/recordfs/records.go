package recordfs

import (
	"cmp"
	"encoding/binary"
	"sort"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
)

// extent is the part of a file that one record holds.
type extent struct {
	start, end int64
	number     uint64
}

func (e extent) key() []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 12), "file"...), e.number)
}

// records issues the device's commands, as many at once as its queue takes.
type records struct {
	dev   device.Device
	reuse bool

	mu    sync.Mutex
	next  uint64
	spare []uint64
}

func (r *records) forEach(extents []extent, do func(extent) error) error {
	var next atomic.Int64
	work := func() error {
		for i := next.Add(1); i <= int64(len(extents)); i = next.Add(1) {
			if err := do(extents[i-1]); err != nil {
				return err
			}
		}
		return nil
	}
	var helpers errgroup.Group
	for range min(r.dev.Limits().QueueDepth, len(extents)) - 1 {
		helpers.Go(work)
	}
	return cmp.Or(work(), helpers.Wait())
}

// store writes data, which starts at offset base of its file, as records that end at the given offsets of data.
func (r *records) store(data []byte, base int64, ends []int) ([]extent, error) {
	extents := make([]extent, len(ends))
	start := base
	r.mu.Lock()
	for i, end := range ends {
		extents[i] = extent{start: start, end: base + int64(end), number: r.next}
		if n := len(r.spare); n > 0 {
			extents[i].number, r.spare = r.spare[n-1], r.spare[:n-1]
		} else {
			r.next++
		}
		start = extents[i].end
	}
	r.mu.Unlock()
	return extents, r.forEach(extents, func(e extent) error { return r.dev.Store(e.key(), data[e.start-base:e.end-base]) })
}

// piece asks for what an extent holds of p, which starts at offset off of the file.
type piece struct {
	extent
	p   []byte
	off int64
}

// appendPieces adds the pieces that fill p from a file's extents.
func appendPieces(pieces []piece, extents []extent, p []byte, off int64) []piece {
	i := sort.Search(len(extents), func(i int) bool { return extents[i].end > off })
	for ; i < len(extents) && extents[i].start < off+int64(len(p)); i++ {
		pieces = append(pieces, piece{extents[i], p, off})
	}
	return pieces
}

// load reads the pieces at once. Its callers verify checksums.
func (r *records) load(pieces []piece) (failure error) {
	keys := make([][]byte, len(pieces))
	for i, e := range pieces {
		keys[i] = e.key()
	}
	device.View(r.dev, keys, func(i int, value []byte, err error) {
		switch e := pieces[i]; {
		case err != nil:
			failure = err
		case int64(len(value)) != e.end-e.start:
			failure = device.ErrCorrupt
		default:
			copy(e.p[max(e.start-e.off, 0):], value[max(e.off-e.start, 0):])
		}
	})
	return failure
}

func (r *records) free(extents []extent) error {
	if !r.reuse {
		return r.forEach(extents, func(e extent) error { return r.dev.Delete(e.key()) })
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range extents {
		r.spare = append(r.spare, e.number)
	}
	return nil
}
