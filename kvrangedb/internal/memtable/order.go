package memtable

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A write keeps no order, and a scan must not wait for much to be sorted. So the work is shared out:
//
//   - Whenever a chunk of the arena has been written, a goroutine sorts it into a long run, and ends.
//   - A scan sorts what was written since, which is about a chunk at most, into short runs.
//   - A scan that finds many long runs uses them as they are, and starts a goroutine that merges them.
//   - The flush merges all.

const (
	chunkSize = 256 << 10
	// For scans, runs are merged until each is this many times as long as the next.
	runRatio = 16
	// With no scans, long runs are merged only once there are this many new ones, which takes a table above the usual size.
	maxUnmerged = 96
)

// order is the entries before end, as runs, oldest first. It is never changed.
type order struct {
	// The long runs have the entries before longEnd, and the short ones the rest.
	long, short  []run
	longEnd, end ref
	// unmerged counts the last of the long runs, which no merge has looked at.
	unmerged int
}

// ordering is a table's order, and the state of those who make it.
type ordering struct {
	order atomic.Pointer[order]
	// replacing is held to replace the order.
	replacing sync.Mutex

	// due is the end of the last chunk.
	due atomic.Uint32
	// mergeWanted is set from when a scan asks for a merge until that is done.
	mergeWanted atomic.Bool

	// sorting is held to change the long runs, and is taken before replacing. It guards abandoned.
	sorting   sync.Mutex
	abandoned bool
}

var sortSpaces = sync.Pool{New: func() any { return new(SortSpace) }}

// orderFor returns an order that has at least the entries before end.
func (t *Table) orderFor(end ref) *order {
	o := t.order.Load()
	if o.end < end {
		o = t.addShortRun(end)
	}
	if o.unmerged > 0 && !t.mergeWanted.Load() && !t.mergeWanted.Swap(true) {
		go t.sortInBackground()
	}
	return o
}

func (t *Table) addShortRun(end ref) *order {
	t.replacing.Lock()
	defer t.replacing.Unlock()
	o := *t.order.Load()
	if o.end < end {
		stored, space := t.storage.Load(), sortSpaces.Get().(*SortSpace)
		defer sortSpaces.Put(space)
		if added := stored.sortBetween(o.end, end, space); len(added.items) > 0 {
			o.short = stored.mergeLast(with(o.short, added), 1, space)
		}
		o.end = end
		t.order.Store(&o)
	}
	return &o
}

// with returns runs and one more, in new memory.
func with(runs []run, added run) []run {
	return append(append(make([]run, 0, len(runs)+1), runs...), added)
}

// mergeLast merges the last n of runs, and as many before them as runRatio asks. It changes the slice.
func (s *storage) mergeLast(runs []run, n int, space *SortSpace) []run {
	first := len(runs) - n
	for first > 0 && len(runs[first-1].items) < runRatio*totalItems(runs[first:]) {
		first--
	}
	return slices.Replace(runs, first, len(runs), s.combine(runs[first:], space))
}

// chunkWritten starts the sorting of the entries before end, which need not be published.
func (t *Table) chunkWritten(end ref) {
	t.due.Store(end)
	go t.sortInBackground()
}

func (t *Table) sortInBackground() {
	t.sorting.Lock()
	defer t.sorting.Unlock()
	if t.abandoned {
		return
	}
	space := sortSpaces.Get().(*SortSpace)
	defer sortSpaces.Put(space)
	if due := t.due.Load(); due > t.order.Load().longEnd {
		t.addLongRun(max(due, t.published.Load()), space)
	}
	o, wanted := t.order.Load(), t.mergeWanted.Load()
	if o.unmerged >= maxUnmerged || wanted && o.unmerged > 0 {
		t.setMerged(t.storage.Load().mergeLast(slices.Clone(o.long), o.unmerged, space))
	}
	if wanted {
		t.mergeWanted.Store(false)
	}
}

// addLongRun sorts the entries from the last long run up to end, and drops the short runs. It needs sorting.
func (t *Table) addLongRun(end ref, space *SortSpace) {
	old := t.order.Load()
	o := &order{long: old.long, longEnd: end, end: end, unmerged: old.unmerged}
	if added := t.storage.Load().sortBetween(old.longEnd, end, space); len(added.items) > 0 {
		o.long, o.unmerged = with(o.long, added), o.unmerged+1
	}
	t.replacing.Lock()
	defer t.replacing.Unlock()
	t.order.Store(o)
}

// setMerged replaces the long runs with others that have the same keys. It needs sorting.
func (t *Table) setMerged(long []run) {
	t.replacing.Lock()
	defer t.replacing.Unlock()
	o := *t.order.Load()
	o.long, o.unmerged = long, 0
	t.order.Store(&o)
}

// sortAll returns the newest entry for each key, in order, of a table that takes no more writes.
func (t *Table) sortAll(space *SortSpace) []item {
	t.sorting.Lock()
	defer t.sorting.Unlock()
	if end := t.published.Load(); end > t.order.Load().longEnd {
		t.addLongRun(end, space)
	}
	long := t.order.Load().long
	if len(long) == 0 {
		return nil
	}
	all := t.storage.Load().combine(long, space)
	t.setMerged([]run{all})
	return all.items
}

// abandonOrder returns once no goroutine reads the arena to sort it, or ever will.
func (t *Table) abandonOrder() {
	t.sorting.Lock()
	defer t.sorting.Unlock()
	t.abandoned = true
}
