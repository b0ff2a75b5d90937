package commit

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

const (
	// An entry of a memtable takes up to this many times its size in the index, while that is being rewritten.
	indexCopies = 2
	// Packs may be as little as half full.
	packsPerPackSize = 2
)

// cost is the most that committing b adds to the device's usage: in the log, in homes and in the index.
func (c *Committer) cost(b *Batch, homes int) int64 {
	limits := &c.limits
	perRecord := limits.RecordOverhead + record.KeySize + pack.HeaderSize
	inLog := b.entries.Size() + packsPerPackSize*b.entries.Size()/c.config.Layout.PackSize*perRecord
	// The commit may be synced, and so get a record to itself.
	ownRecord := perRecord + max(0, limits.MinCharge-b.entries.Size())
	return int64(inLog+ownRecord) + int64(homes)*int64(perRecord+limits.MinCharge) + indexCopies*int64(b.tableRoom)
}

// Owed returns the bytes that acknowledged commits will yet add to the device's usage.
func (c *Committer) Owed() int64 {
	owed := int64(c.log.Backlog())
	for _, t := range c.config.States.Current().Tables {
		owed += indexCopies * int64(t.Used())
	}
	return owed
}
