package kvrangedb

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// maxSealed is how many memtables may wait for their flush before writers have to wait too.
const maxSealed = 3

// table is a memtable and the part of the log that it stands for. While it is active, commits.mu guards its fields.
type table struct {
	*memtable.Table
	// number counts the tables of an epoch.
	number uint64
	// replayed is set if its commits are those of an earlier epoch.
	replayed bool
	// The first log record that is not the table's, which is past all while it is active.
	logEnd atomic.Uint64
	// Set when it is sealed: its last home, and its packs.
	lastTicket uint64
	stretches  []ledger.Stretch

	_ [64]byte // readers load the fields above, and writers change those below

	// What its commits logged, what they sent home, and how many deletes they hold.
	logBytes, homeBytes int64
	deletes             int
	// The room set aside for the commits that are writing their homes. The table is not sealed before they are in.
	holders, heldSize, heldEntries int
	// full keeps new commits out while a seal waits for the holders.
	full    bool
	payload [pack.MaxPayload + MaxTagSize]byte
}

// newTable returns a table of the usual size, or a larger one if a commit needs it.
func (db *DB) newTable(size, entries int) *table {
	t := new(table)
	if !db.opts.ReadOnly && !db.closed.Load() {
		size, entries = max(size, db.sizes.memtable), max(entries, db.sizes.memtableEntries)
	}
	if spent := db.takeSpent(); spent != nil && spent.HasSize(size, entries) {
		t.Table = spent.Recycle()
	} else {
		t.Table = memtable.New(size, entries)
	}
	t.logEnd.Store(math.MaxUint64)
	return t
}

// takeSpent returns the table that was flushed last, unless a reader or a transaction still has it. Once the store
// has flushed, the caller holds commits.mu.
func (db *DB) takeSpent() *table {
	c := &db.commits
	t := c.spent
	if t == nil {
		return nil
	}
	c.spent = nil
	if slices.Contains(c.sealed, t) || slices.ContainsFunc(db.oldReaders(), func(s *state) bool { return slices.Contains(s.tables, t) }) {
		return nil
	}
	return t
}

func (db *DB) forgetSpentTable() {
	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	db.commits.spent = nil
}

// memtableRoom is the most that an operation takes in a memtable. Extra is its tag, or the end of its range.
func memtableRoom(op pack.Op, key, extra []byte) int {
	if op == pack.DeleteRange {
		return memtable.RangeOverhead + len(key) + len(extra)
	}
	return memtable.EntryOverhead + len(key) + pack.MaxPayload + len(extra)
}

func roomFor(ops []commitlog.Op) (size int) {
	for i := range ops {
		size += memtableRoom(ops[i].Op, ops[i].Key, ops[i].Extra)
	}
	return size
}

// replay adds whole commits that were read from a log.
func (t *table) replay(ops []commitlog.Op) {
	for i := range ops {
		t.apply(&ops[i], memtable.Hash(ops[i].Key))
	}
	t.Publish()
}

// apply adds a logged operation.
func (t *table) apply(op *commitlog.Op, hash uint64) {
	e := lsm.Entry{Key: op.Key}
	switch op.Op {
	case pack.DeleteRange:
		t.deletes++
		t.DeleteRange(lsm.Range{Start: op.Key, End: op.Extra})
		return
	case pack.Delete:
		t.deletes++
		e.Flags = lsm.Deleted
	case pack.PutHome:
		t.homeBytes += int64(op.HomeLength)
		e.Flags, e.Payload = lsm.Direct, pack.AppendHomePayload(t.payload[:0], op.HomeLength, op.Extra)
	case pack.PutAway:
		e.Flags = lsm.Stale
		fallthrough
	default:
		e.Payload = op.At.AppendPayload(t.payload[:0], op.Extra)
	}
	t.Add(hash, &e)
}

// rotate seals the active table, which has no holders, and starts one with at least the given room.
// The caller holds commits.mu.
func (db *DB) rotate(size, entries int) {
	c := &db.commits
	sealed := c.active
	sealed.stretches, sealed.lastTicket = db.log.Cut(), c.lastTicket
	sealed.logEnd.Store(db.log.End())
	c.active = db.newTable(size, entries)
	c.active.number = sealed.number + 1
	c.remember(sealed)
	db.publish(func(s *state) { s.tables = append([]*table{c.active}, s.tables...) })
	db.meters.skipped.Store(0)
	c.settled.Broadcast()
	db.wakeWorker()
}

// sealActive seals the active table, unless it is empty.
func (db *DB) sealActive() {
	c := &db.commits
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.active
	for t.holders > 0 {
		t.full = true
		c.settled.Wait()
	}
	if t == c.active && t.logBytes > 0 {
		db.rotate(0, 0)
	}
}
