package lsm

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/memory"
)

// cache decides which blocks, views and filters stay in their cells. A hit never comes here: it only sets a bit in its cell.
//
// A byte of a view or a filter serves about ten times as many keys as a byte of a block. So when the budget wants memory
// from views and filters, most of it is taken from blocks instead, for as long as there are enough of those.
type cache struct {
	blocks, sections clock
	account          *memory.Account
	// How many sweeps of views and filters went to blocks.
	diverted atomic.Uint32
	// What the newest version holds that cannot be dropped, as it was charged to the account.
	pinned atomic.Int64
}

const (
	// Blocks give way until they have one byte for this many of views and filters.
	sectionsPerBlocks = 8
	// Meanwhile views and filters are swept at one part in this many of the pace, so that those that nobody uses still go.
	sectionSweepShare = 16
)

func newCache(account *memory.Account, blocksLimit int64) *cache {
	c := &cache{account: account}
	c.blocks.share = account.NewShare(memory.IndexBlocks, blocksLimit, c.blocks.sweep)
	c.sections.share = account.NewShare(memory.IndexViews, memory.Unlimited, c.sweepSections)
	return c
}

func (c *cache) sweepSections(bytes int64) {
	if c.blocks.share.Used() > c.sections.share.Used()/sectionsPerBlocks {
		c.blocks.sweep(bytes)
		if c.diverted.Add(1)%sectionSweepShare != 0 {
			return
		}
	}
	c.sections.sweep(bytes)
}

// pin sets what is charged for the parts of the index that stay in memory.
func (c *cache) pin(bytes int64) {
	more := bytes - c.pinned.Swap(bytes)
	if more > 0 {
		c.account.Charge(memory.IndexViews, more)
	} else {
		c.account.Release(memory.IndexViews, -more)
	}
}

// adopt takes over the blocks of a run just written, as far as there is room. No reader has seen the run.
func (c *cache) adopt(r *run) {
	for i := range r.slots {
		s := &r.slots[i]
		content := s.content.Swap(nil)
		if int64(s.size) <= c.blocks.share.Room() {
			insert(&c.blocks, &s.cell, content)
		}
	}
}

// replaceSections frees the room that the views and filters of an edit's retired layers take, and takes over those of
// the layers that it has stored. No reader has seen these.
func (c *cache) replaceSections(retired, stored []*layer) {
	for _, l := range retired {
		c.forgetSections(l.sections)
	}
	for _, l := range stored {
		for i := range l.sections {
			s := &l.sections[i]
			insert(&c.sections, &s.view.cell, s.view.content.Swap(nil))
			insert(&c.sections, &s.filters, s.filters.content.Swap(nil))
		}
		c.watch(l)
	}
}

// watch has the views and filters of l forgotten once no version has l. A reader of an old version may bring them back
// after an edit has replaced the layer, and with no budget nothing else would ever evict them.
func (c *cache) watch(l *layer) { runtime.AddCleanup(l, c.forgetSections, l.sections) }

// forget frees the room that a replaced run takes.
func (c *cache) forget(r *run) {
	for i := range r.slots {
		c.blocks.remove(&r.slots[i].cell)
	}
}

func (c *cache) forgetSections(sections []section) {
	for i := range sections {
		c.sections.remove(&sections[i].view.cell)
		c.sections.remove(&sections[i].filters)
	}
}

// clock evicts by the CLOCK rule: the oldest goes, unless it was used since it last had its turn.
type clock struct {
	share *memory.Share

	mu sync.Mutex
	// Every cell that is cached, oldest first, and about so many that were removed since.
	queue   []evictable
	removed int
}

// evictable is a cell of any type.
type evictable interface {
	isCached() bool
	// pass returns what the cache counts for the cell, and whether it was used since the last pass.
	pass() (size int64, used bool)
	// evict drops the content if it is cached, and returns what that frees.
	evict() int64
}

func (c *cell[T]) isCached() bool { return c.state.Load()&cached != 0 }

func (c *cell[T]) pass() (size int64, used bool) {
	state := c.state.And(^uint32(referenced))
	if state&cached == 0 {
		return 0, false
	}
	return int64(c.size), state&referenced != 0
}

func (c *cell[T]) evict() int64 {
	if c.state.Swap(0)&cached == 0 {
		return 0
	}
	c.content.Store(nil)
	return int64(c.size)
}

// insert keeps content in an empty cell, at the cost of what was not used lately.
func insert[T any](c *clock, into *cell[T], content *T) {
	if int64(into.size) > c.share.Limit() {
		return
	}
	c.mu.Lock()
	if into.content.CompareAndSwap(nil, content) {
		into.state.Store(cached)
		c.share.Add(int64(into.size))
		c.queue = append(c.queue, into)
	}
	c.mu.Unlock()
	c.share.Trim()
}

// sweep implements memory.Sweep.
func (c *clock) sweep(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for bytes > 0 && len(c.queue) > 0 {
		oldest := c.queue[0]
		c.queue[0], c.queue = nil, c.queue[1:]
		size, used := oldest.pass()
		bytes -= size
		if used {
			c.queue = append(c.queue, oldest)
		} else {
			c.share.Add(-oldest.evict())
		}
	}
}

// remove evicts a cell at once.
func (c *clock) remove(e evictable) {
	if !e.isCached() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.share.Add(-e.evict())
	c.removed++
	if c.removed > len(c.queue)/2 {
		c.queue, c.removed = slices.DeleteFunc(c.queue, func(e evictable) bool { return !e.isCached() }), 0
	}
}
