// Package scatter keeps account of what scattered values cost scans, and says which are worth moving into key order.
//
// A scan reports the reads that it would not have needed if its values had been packed in key order. That waste is
// credited to its range of keys. A range is due once its credit has reached the price of moving its values. So the
// moves never cost more than the scans have already lost, and keys that are scanned once, or never, stay where they are.
//
// All of it is in memory, and an open starts afresh.
package scatter

// Cost is work, in reads of a pack that the device has in memory.
type Cost int64

const (
	// waitedRead is a read that had to wait for the device. It is far slower than this says, but so is a move then.
	waitedRead Cost = 4
	// A move reads each value, and writes its index entry. It also writes new packs, and leaves the old to collection.
	movedValue, movedPack Cost = 8, 16
)

// Price returns the cost of moving values that have so many bytes in all.
func Price(values int, bytes int64, packSize int) Cost {
	return movedValue*Cost(values) + movedPack*Cost(bytes/int64(packSize))
}

// Tally is what a part of one scan did to read the values that could share a pack with others.
type Tally struct {
	Values int
	Bytes  int64
	// Reads counts the packs that were read for them, and Waited those of the reads that had to wait.
	Reads, Waited int
}

// Add adds another tally to t.
func (t *Tally) Add(more Tally) {
	t.Values, t.Bytes = t.Values+more.Values, t.Bytes+more.Bytes
	t.Reads, t.Waited = t.Reads+more.Reads, t.Waited+more.Waited
}

// waste returns the cost of the reads that key order would have saved.
func (t *Tally) waste(packSize int) Cost {
	// Even in order, a pack may be a third empty, and a scan starts and ends in the middle of one.
	const ends = 2
	needed := ends + int(t.Bytes*3/2/int64(packSize))
	if t.Reads <= needed {
		return 0
	}
	all := Cost(t.Reads-t.Waited) + waitedRead*Cost(t.Waited)
	return all * Cost(t.Reads-needed) / Cost(t.Reads)
}
