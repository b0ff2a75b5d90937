package gc

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Repacking says that a series of calls to RepackStep has begun, which end ends. Any goroutine may call it.
func (c *Collector) Repacking() (end func()) {
	c.repacking.Add(1)
	return func() { c.repacking.Add(-1) }
}

// A step of repacking looks at no more entries than this many memtables hold.
const memtablesVisited = 8

// RepackStep moves the packed values that a scan would find scattered, for a step's worth of keys from a key on.
// It returns where the next step starts, or nil at the end.
func (c *Collector) RepackStep(from []byte) (next []byte, err error) {
	pick := c.config.Catalog.Pick()
	defer pick.Release()
	scattered, next, err := c.findScattered(pick.State.Index, index.Range{Start: from}, c.config.Sizes.Load().Step)
	if err != nil {
		return nil, err
	}
	return next, c.repack(pick, scattered)
}

// repack moves the values of entries of the picked index, which are in key order. It leaves out those that are damaged.
func (c *Collector) repack(pick *catalog.Pick, scattered []index.Entry) error {
	moves := make([]move, 0, len(scattered))
	var f values.Fetcher
	f.Open(c.config.Values, pick.State, values.Options{Memory: values.Bulk, Uncached: true, AsStored: true})
	for chunk := range slices.Chunk(scattered, values.MaxCommands) {
		f.Reset()
		for i := range chunk {
			f.Add(&chunk[i])
		}
		f.Expect(len(scattered) * repackOutlook)
		f.Run()
		for i := range chunk {
			if v := f.Value(i); v.Err == nil {
				moves = append(moves, move{chunk[i], v.Entry.Raw})
			} else if !storeerr.IsDamage(v.Err) {
				return v.Err
			}
		}
	}
	return c.moveToCold(pick, moves)
}

// findScattered returns the entries of keys whose values are scattered, until those have about so many bytes. It also
// returns the key that it stopped at, or nil if it reached the end.
func (c *Collector) findScattered(version index.Version, keys index.Range, most int64) (
	scattered []index.Entry, next []byte, err error,
) {
	sizes, layout := c.config.Sizes.Load(), c.config.Values.Layout
	w := window{packSize: layout.PackSize, room: layout.SharedPayload()}
	var found int64
	judge := func() {
		if w.isScattered() || w.hasFormat1 {
			scattered, found = append(scattered, w.entries...), found+w.bytes
		}
		w = window{packSize: w.packSize, room: w.room, entries: w.entries[:0]}
	}
	left := memtablesVisited * sizes.MemtableEntries
	err = index.EachReadable(version, keys, func(e *index.Entry) bool {
		if found >= most || left == 0 {
			next = slices.Clone(e.Key)
			return false
		}
		left--
		w.add(e)
		if w.packs > windowPacks || w.bytes >= sizes.Step {
			judge()
		}
		return true
	})
	judge()
	return scattered, next, err
}

const (
	// windowPacks is how many packs' worth of values are judged together.
	windowPacks = 64
	// They may take one read more than they need, and one more for each of this many packs.
	packsPerExtraRead = 8
)

// window compares the packs that a scan of consecutive keys reads with how few it could.
type window struct {
	packSize, room int
	entries        []index.Entry
	bytes          int64
	// Values of format 1 are worth moving even if they are in order, since that compresses them.
	hasFormat1 bool
	// The packs that the scan reads, and the last of them.
	reads int
	last  record.ID
	// The packs that the values would fill, and what the last has of keys and values, and in all.
	packs, weight, used int
}

func (w *window) add(e *index.Entry) {
	l := values.Locate(e)
	weight := int(l.Length) - pack.MinFraming - len(l.Tag)
	if l.Place != pack.InPack || weight > w.packSize {
		return
	}
	w.entries, w.bytes = append(w.entries, *e), w.bytes+int64(l.Length)
	if l.ID != w.last {
		w.reads, w.last = w.reads+1, l.ID
	}
	w.hasFormat1 = w.hasFormat1 || isFormat1(e)
	w.weight += weight
	w.used += int(l.Length)
	if w.packs == 0 || w.weight > w.packSize || w.used > w.room {
		w.packs, w.weight, w.used = w.packs+1, weight, int(l.Length)
	}
}

func (w *window) isScattered() bool { return w.reads > w.packs+w.packs/packsPerExtraRead+1 }

// repackOutlook is how many steps like this one are expected to follow: scattered values seldom end with a step.
const repackOutlook = 16
