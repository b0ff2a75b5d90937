package kvrangedb

import "github.com/kvrangedb/kvr/internal/base/memory"

// Budget bounds the memory of the stores that have it as [Options.Memory]: their memtables, buffers and caches.
// Memtables and buffers are sized to fit. Caches share most of what is left, and what is not in use gives way to what is,
// whichever store has it. A closed store gives everything back.
//
// It counts memory in use. Go's collector lets the heap grow to about twice that, unless GOGC or GOMEMLIMIT says
// otherwise. The operating system's cache of a directory's files is not counted. It is safe for many goroutines.
type Budget memory.Budget

// MinBudget is the least budget, in bytes, that a store accepts.
const MinBudget = 4 << 20

// NewBudget returns a budget of so many bytes. Nothing is allocated until it is needed.
func NewBudget(bytes int64) *Budget { return (*Budget)(memory.NewBudget(bytes)) }

func (b *Budget) shared() *memory.Budget { return (*memory.Budget)(b) }

// MemoryStats is a budget and its use, in bytes, by all the stores that share it.
type MemoryStats struct {
	// Budget is 0 if there is no limit.
	Budget int64
	// These cannot be given back on demand. Buffers are those of logs, reads ahead, maintenance and files, and Device is
	// what the back end keeps, such as a directory's table of records.
	Memtables, Buffers, Device int64
	// These are caches. IndexViews includes the filters, and Files is the caches of TableFS and FlexSpace.
	IndexBlocks, IndexViews, Values, Files int64
}

// Used is the sum of all uses.
func (m MemoryStats) Used() int64 {
	return m.Memtables + m.Buffers + m.Device + m.IndexBlocks + m.IndexViews + m.Values + m.Files
}

// Stats returns the budget's use.
func (b *Budget) Stats() MemoryStats {
	u := b.shared().Usage()
	m := MemoryStats{
		Memtables: u[memory.Memtables], Buffers: u[memory.Buffers], Device: u[memory.Device],
		IndexBlocks: u[memory.IndexBlocks], IndexViews: u[memory.IndexViews], Values: u[memory.Values], Files: u[memory.Files],
	}
	if limit := b.shared().Limit(); limit != memory.Unlimited {
		m.Budget = limit
	}
	return m
}
