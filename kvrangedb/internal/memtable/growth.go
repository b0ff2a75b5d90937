package memtable

// orderPerSlot is about what a table's order takes for each slot of its storage, once that is full and sorted.
const orderPerSlot = 16

func footprint(arena, slots int) int64 { return int64(arena + (slotSize+orderPerSlot)*slots) }

// WholeFootprint is the Footprint of a table that NewWhole makes.
func WholeFootprint(size, maxEntries int) int64 {
	return footprint(firstRef+size, slotsFor(maxEntries))
}

// Footprint is Memory with an allowance for the table's order. Any goroutine may ask.
func (t *Table) Footprint() int64 {
	s := t.storage.Load()
	return footprint(len(s.arena), len(s.slots))
}

// HasStorageFor reports whether more entries, of size bytes in all, can be added without the table's growing.
func (t *Table) HasStorageFor(size, entries int) bool {
	return int(t.used)+size <= len(t.storage.Load().arena) && t.entries+entries <= t.roomFor
}

// nextSizes returns the arena and the number of entries that the table must grow to for more entries.
func (t *Table) nextSizes(size, entries int) (arena, roomFor int) {
	arena = max(int(t.used)+size, min(growth*len(t.storage.Load().arena), t.maxUsed))
	return arena, max(t.entries+entries, min(growth*t.roomFor, t.maxEntries))
}

// GrowthFor returns what Grow would add to the Footprint.
func (t *Table) GrowthFor(size, entries int) int64 {
	arena, roomFor := t.nextSizes(size, entries)
	return footprint(arena, slotsFor(roomFor)) - t.Footprint()
}

// Grow moves the table to a storage that has room for more entries. Add does that unasked if it must.
func (t *Table) Grow(size, entries int) {
	arena, roomFor := t.nextSizes(size, entries)
	// The arena and the slots move together, or a reader of the old arena could follow a slot past its end.
	t.storage.Store(t.storage.Load().grown(t.used, arena, slotsFor(roomFor)))
	t.roomFor = roomFor
}
