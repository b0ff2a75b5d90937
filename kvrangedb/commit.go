package kvrangedb

// A commit goes through three steps. It gets room, on the device and in the active memtable. It writes the homes of
// its new direct keys, with no lock held. Then, under commits.mu, it is appended to the log and to the memtable, and
// shown to readers. That last step only copies memory and cannot fail, so the order of the log is the order of commits.

import (
	"fmt"
	"sync"
	"time"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// commits is what writers share.
type commits struct {
	mu cpu.Mutex
	// settled is signalled when the active table loses its last holder, or is replaced.
	settled sync.Cond
	active  *table
	// spent is the table that was flushed last, whose memory the next one may take.
	spent      *table
	lastTicket uint64
	// budget is how many bytes may be written before the device's usage is looked at again.
	budget int64
	// Since the store was opened.
	count, ops, userBytes uint64
	history
}

// writer is the scratch memory of one commit.
type writer struct {
	batch Batch
	homes []homeWrite
	buf   []byte
	entry pack.Entry
	// stripe is the counter by which it pins a state.
	stripe int
}

var writers = sync.Pool{New: func() any { return &writer{stripe: nextStripe()} }}

// maxPooled is the largest buffer worth keeping for the next call.
const maxPooled = 4 << 20

func (w *writer) release() {
	if cap(w.batch.data)+cap(w.buf) <= maxPooled && cap(w.homes) <= 1<<10 {
		w.batch.Reset()
		clear(w.homes)
		w.homes, w.entry = w.homes[:0], pack.Entry{}
		writers.Put(w)
	}
}

// Put sets key to value.
func (db *DB) Put(key, value []byte) error { return db.PutWith(key, value, PutOptions{}) }

// PutWith is Put with a placement or a tag.
func (db *DB) PutWith(key, value []byte, opts PutOptions) error {
	w := writers.Get().(*writer)
	defer w.release()
	w.batch.PutWith(key, value, opts)
	db.current.Load().tables[0].Touch(memtable.Hash(key))
	return db.commit(w, &w.batch, nil)
}

// Delete removes key, which need not be there.
func (db *DB) Delete(key []byte) error {
	w := writers.Get().(*writer)
	defer w.release()
	w.batch.Delete(key)
	return db.commit(w, &w.batch, nil)
}

// DeleteRange removes the keys from start up to, but not including, end. A nil end is no bound. It takes the same
// time however many keys there are; their space comes back in the background.
func (db *DB) DeleteRange(start, end []byte) error {
	w := writers.Get().(*writer)
	defer w.release()
	w.batch.DeleteRange(start, end)
	return db.commit(w, &w.batch, nil)
}

// Apply commits all of b or, if it returns an error, none. The exception is a failed flush under
// [Options.SyncWrites]: the batch is then committed, and may not be durable. The batch is not changed.
func (db *DB) Apply(b *Batch) error {
	if b == nil {
		return db.writable()
	}
	w := writers.Get().(*writer)
	defer w.release()
	return db.commit(w, b, nil)
}

func (db *DB) commit(w *writer, b *Batch, tx *Tx) error {
	if err := db.writable(); err != nil {
		return err
	}
	if b.err != nil || b.count == 0 {
		return b.err
	}
	if err := db.checkLog(b); err != nil {
		return err
	}
	db.planHomes(w, b, tx == nil)
	end, delay, err := db.enter(w, b, tx)
	if err != nil {
		return err
	}
	if delay > 0 {
		db.meters.stall(delay)
		time.Sleep(delay)
	}
	if db.opts.SyncWrites {
		return db.log.Sync(end)
	}
	return nil
}

// enter commits b. It returns the end of the log after it, and how long the caller should pause.
func (db *DB) enter(w *writer, b *Batch, tx *Tx) (end uint64, delay time.Duration, err error) {
	c := &db.commits
	cost := db.cost(b, len(w.homes))
	c.mu.Lock()
	if c.budget >= cost {
		c.budget -= cost
	} else {
		c.mu.Unlock()
		// Held until the commit is on its way, so that the next one to look at the device's usage counts it.
		db.space.mu.Lock()
		defer db.space.mu.Unlock()
		if err := db.admit(cost, b); err != nil {
			return 0, 0, err
		}
		c.mu.Lock()
	}
	if err = db.makeRoom(b); err == nil {
		err = db.current.Load().checkOwnsAll(b)
	}
	if err == nil && tx != nil {
		err = tx.validate()
	}
	if err != nil {
		c.mu.Unlock()
		return 0, 0, err
	}
	t := c.active
	db.writeHomes(w, b, t)
	delay = db.record(w, b, t)
	end = db.log.End()
	c.mu.Unlock()
	db.log.Pump()
	return end, delay, nil
}

func (s *state) checkOwnsAll(b *Batch) error {
	for e := b.writes(); s.bounded() && e.next(); {
		if err := s.checkOwns(e.Key); err != nil && e.Op() != pack.DeleteRange {
			return err
		}
	}
	return nil
}

// makeRoom returns once b fits in the active table. The caller holds commits.mu, which it may release meanwhile.
func (db *DB) makeRoom(b *Batch) error {
	c := &db.commits
	for !db.closed.Load() {
		t := c.active
		if !t.full && t.logBytes < db.sizes.memtableLog && t.Fits(t.heldSize+b.memtableRoom, t.heldEntries+b.count) {
			return nil
		}
		switch {
		case len(db.current.Load().tables) > maxSealed:
			c.mu.Unlock()
			err := db.catchUp()
			c.mu.Lock()
			if err != nil {
				return fmt.Errorf("the memtables are full, and cannot be flushed: %w", err)
			}
		case t.holders > 0:
			t.full = true
			c.settled.Wait()
		default:
			db.rotate(b.memtableRoom, b.count)
		}
	}
	return ErrClosed
}

// record appends b to the log and to t, and returns how long the writer should pause.
func (db *DB) record(w *writer, b *Batch, t *table) time.Duration {
	s := db.current.Load()
	sealed, before := len(s.tables)-1, 0.0
	if sealed >= maxSealed-1 {
		before = db.fill(t)
	}
	homes := w.homes
	all := b.writes()
	for all.next() {
		i, e := all.number, &all.Entry
		op := commitlog.Op{Op: e.Op(), Key: e.Key, Extra: e.Tag}
		if op.Op == pack.DeleteRange {
			// Left wider than the store, it would delete keys that a merge adds later.
			r := rangeOf(e).Intersect(s.bounds)
			if op.Key, op.Extra = r.Start, r.End; s.bounded() {
				e = w.newEntry(pack.DeleteRange, r.Start, r.End, nil)
			}
		}
		if len(homes) > 0 && homes[0].op == i {
			if op.Op = pack.PutAway; homes[0].created {
				op.Op, op.HomeLength = pack.PutHome, len(e.Raw)
				e = w.homeEntry(e, homes[0].ticket)
			}
			homes = homes[1:]
		}
		op.At = db.log.Append(e, op.Op, i == b.count-1)
		t.logBytes += int64(len(e.Raw))
		t.apply(&op, memtable.Hash(op.Key))
	}
	t.Publish()
	c := &db.commits
	c.count, c.ops, c.userBytes = c.count+1, c.ops+uint64(b.count), c.userBytes+uint64(b.putBytes)
	if sealed < maxSealed-1 || db.opts.manual {
		return 0
	}
	return pause(sealed, before, db.fill(t))
}

func rangeOf(e *pack.Entry) lsm.Range {
	if len(e.Value) == 0 {
		return lsm.Range{Start: e.Key}
	}
	return lsm.Range{Start: e.Key, End: e.Value}
}

// newEntry returns a log entry that is valid until the next call.
func (w *writer) newEntry(op pack.Op, key, value, tag []byte) *pack.Entry {
	w.buf = pack.AppendEntry(w.buf[:0], op, 0, key, value, tag)
	w.entry.Parse(w.buf)
	return &w.entry
}

func (db *DB) fill(t *table) float64 {
	return min(1, max(t.Fill(), float64(t.logBytes)/float64(db.sizes.memtableLog)))
}

// pause slows writers down as flushing falls behind, by more and more, so that they rarely meet a full stop.
// One commit pauses for each 1/128 of the active table that is filled.
func pause(sealed int, before, after float64) time.Duration {
	const steps, longest = 128, 4 * time.Millisecond
	crossed := int(after*steps) - int(before*steps)
	lag := (float64(sealed-(maxSealed-1)) + after) / 2
	return time.Duration(float64(min(crossed, 8)) * lag * lag * float64(longest))
}
