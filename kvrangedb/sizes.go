package kvrangedb

// sizes is every size that the store works with. All follow from the memtable's, so that a small memtable makes a
// small model of a large store, and so that no step of maintenance outgrows a small device's reserve.
type sizes struct {
	memtable, memtableEntries int
	// A memtable is also full when its commits have logged this much.
	memtableLog int64
	// The payload of a stretch of packs, and what one step of collection or write-back handles.
	stretch, step int64

	block, partitionKeys, partitionBytes int
}

func newSizes(memtable int, capacity int64) sizes {
	if capacity > 0 {
		memtable = int(max(minMemtable, min(int64(memtable), reserveFor(capacity)/16)))
	}
	return sizes{
		memtable:        memtable,
		memtableEntries: memtable / 52,
		memtableLog:     8 * int64(memtable),
		stretch:         min(1<<20, int64(memtable)/2),
		step:            2 * int64(memtable),
		block:           min(8<<10-8, memtable/4),
		partitionKeys:   min(256<<10, max(64, memtable/16)),
		partitionBytes:  min(16<<20, max(4<<10, memtable)),
	}
}
