package index

// Compactions counts the compactions of partitions since the index was opened.
type Compactions struct {
	// Abort kept new entries out of runs, as they were too few to be worth one.
	Abort uint64
	// Minor wrote new entries as a run, and Fold rebuilt a view around one. Neither rewrote the view's old runs.
	Minor, Fold uint64
	// Major merged runs.
	Major uint64
	// Split cut a partition in pieces, and Merge joined small neighbours.
	Split, Merge uint64
}

// Plus returns the sum of two counts.
func (c Compactions) Plus(d Compactions) Compactions {
	return Compactions{
		c.Abort + d.Abort, c.Minor + d.Minor, c.Fold + d.Fold, c.Major + d.Major, c.Split + d.Split, c.Merge + d.Merge,
	}
}

// Stats describes a version.
type Stats struct {
	Partitions, Layers, Runs int
	// Entries includes tombstones, what a waiting layer supersedes, and what a range tombstone hides.
	Entries, Tombstones int64
	// RangeTombstones wait for Edit.Expand, and LostRanges are those in which Edit.Excise has given entries up.
	RangeTombstones, LostRanges int
	// DirectEntries have their values at home, and StaleEntries wait for write-back.
	DirectEntries, StaleEntries int64
	// StoredBytes is the size of the index on the device.
	StoredBytes int64
	// The memory that the views, filters and blocks which have been read take. Run lists count as views.
	ViewBytes, RangeFilterBytes, TranslationFilterBytes, CacheBytes int64

	Compactions Compactions
}

// Tally counts the work of one reader. The reader owns it.
type Tally struct {
	// CacheHits and CacheMisses count the blocks that it needed.
	CacheHits, CacheMisses uint64
	// FilterSkips counts the layers that a filter ruled out.
	FilterSkips uint64
}
