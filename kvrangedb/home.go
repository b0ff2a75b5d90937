package kvrangedb

// A home is written only when that destroys nothing. A commit only ever creates one, only-if-absent. Changing or
// deleting a home is left to write-back and to the sweep, which both hold work.mu.
//
// A home is stamped with a ticket, taken while its commit holds room in the active table. So the homes that the
// index has are exactly those up to some ticket, and a reader that finds a later one knows to ignore it.

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// homeWrite is a put whose value belongs at its home. Unless that is created, the value goes into the log.
type homeWrite struct {
	op           int
	entry        pack.Entry
	key          record.Key
	ticket       uint64
	try, created bool
}

func (db *DB) homeID(key []byte) record.ID { return pack.HomeID(db.store, db.super.Seed, key) }

// planHomes lists in w the puts of b that belong at home. With create false, none is tried now.
func (db *DB) planHomes(w *writer, b *Batch, create bool) {
	largestPacked := db.super.Layout.PackSize / 2
	if db.opts.DisablePacking {
		largestPacked = -1
	}
	if db.super.Shared || !b.hasHot && b.largestAutoSize <= largestPacked {
		return
	}
	s := db.pinState(w.stripe)
	defer s.pins[w.stripe].Add(-1)
	for e := b.writes(); e.next(); {
		placement := Placement(e.Hint())
		if e.Op() == pack.Put && (placement == Hot || placement == Auto && len(e.Value) > largestPacked) &&
			pack.StampSize+len(e.Raw) <= db.limits.MaxValue {
			w.homes = append(w.homes, homeWrite{op: e.number, entry: e.Entry, try: create && !s.mayHaveHome(e.Key)})
		}
	}
}

// mayHaveHome guesses, from memory, whether creating key's home would be a wasted command.
func (s *state) mayHaveHome(key []byte) bool {
	hash := memtable.Hash(key)
	var e lsm.Entry
	for _, t := range s.tables {
		if t.View().Get(hash, key, &e) && e.Flags&(lsm.Direct|lsm.Stale) != 0 {
			return true
		}
	}
	return s.index.MayHaveHome(key)
}

// writeHomes creates the planned homes. The caller holds commits.mu, which is released meanwhile; b still fits in
// t afterwards.
func (db *DB) writeHomes(w *writer, b *Batch, t *table) {
	c := &db.commits
	first := c.lastTicket
	for i := range w.homes {
		if w.homes[i].try {
			c.lastTicket++
			w.homes[i].ticket = c.lastTicket
		}
	}
	tries := c.lastTicket - first
	if tries == 0 {
		return
	}
	t.holders, t.heldSize, t.heldEntries = t.holders+1, t.heldSize+b.memtableRoom, t.heldEntries+b.count
	c.mu.Unlock()
	if tries > 1 && db.limits.QueueDepth > 1 {
		db.createAtOnce(w.homes)
	} else {
		for i := range w.homes {
			w.buf = db.createHome(&w.homes[i], w.buf)
		}
	}
	c.mu.Lock()
	t.holders, t.heldSize, t.heldEntries = t.holders-1, t.heldSize-b.memtableRoom, t.heldEntries-b.count
	if t.full && t.holders == 0 {
		c.settled.Broadcast()
	}
}

func (db *DB) createAtOnce(homes []homeWrite) {
	queue := record.NewQueue(db.dev)
	for i := range homes {
		queue.Go(func() error {
			db.createHome(&homes[i], nil)
			return nil
		})
	}
	_ = queue.Wait() // no command returns an error
}

// createHome uses buf, and returns it. Whatever makes it fail, the value is logged as one whose home is stale, which
// also covers a create that failed and took effect.
func (db *DB) createHome(h *homeWrite, buf []byte) []byte {
	if h.try {
		id := db.homeID(h.entry.Key)
		buf = pack.AppendHome(buf[:0], id, pack.Stamp{Epoch: db.epoch, Ticket: h.ticket}, &h.entry)
		h.created = db.dev.Create(id.Put(&h.key), buf) == nil
	}
	return buf
}

// homeEntry returns the log entry which says that e went home. It is valid until the next call.
func (w *writer) homeEntry(e *pack.Entry, ticket uint64) *pack.Entry {
	var value [20]byte
	return w.newEntry(pack.PutHome, e.Key, commitlog.HomeValue(value[:0], ticket, len(e.Raw)), e.Tag)
}

// readHome reads a home for recovery or maintenance, which act on what they find: it is damaged only if it fails
// its checksum several times.
func (db *DB) readHome(id record.ID) (e pack.Entry, stamp pack.Stamp, err error) {
	for range 3 {
		var home []byte
		if home, err = db.dev.Retrieve(id.Key(), nil); err == nil {
			stamp, err = e.VerifyHome(home, id)
		}
		if !isDamage(err) {
			break
		}
	}
	if err != nil {
		return pack.Entry{}, pack.Stamp{}, err
	}
	return e, stamp, nil
}
