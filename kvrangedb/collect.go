package kvrangedb

// Collection frees the garbage in packs, in the stretches that have the most. A dead pack is deleted. One that is
// still half full is trimmed in place. The survivors of the rest move, in key order, into cold packs.
//
// An entry is dead if the durable index has a newer one. Memtables are not asked: their commits may yet be lost.

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// collectRate is how many bytes of packs collection reads in a second, unless the garbage gets out of hand.
const collectRate = 256 << 20

// pace keeps collection to its rate.
type pace struct {
	next time.Time
	// waiting is set if the last step was put off.
	waiting bool
}

func (p *pace) due() bool {
	p.waiting = time.Now().Before(p.next)
	return !p.waiting
}

func (p *pace) spend(start time.Time, bytes int64) {
	p.next = start.Add(time.Duration(float64(bytes) / collectRate * float64(time.Second)))
}

// collect takes a step of collection. While garbage is out of hand it takes more, and so holds writers back.
func (db *DB) collect(g goal) (did bool, err error) {
	w := &db.work
	w.pace.waiting = false
	did = db.dropDeadStretches()
	excess := func(share float64, slack int64) int64 {
		return w.ledger.Garbage() - int64(share*float64(w.ledger.Live())) - slack
	}
	outOfHand := func() bool { return excess(1, 8*db.sizes.step) > 0 }
	slack := 2 * db.sizes.stretch
	if !g.paced {
		slack = int64(db.super.Layout.PackSize)
	}
	for excess(g.garbageShare, slack) > 0 && !db.closed.Load() {
		// Repacking is about to empty the packs that it leaves half dead.
		if g.paced && !outOfHand() && (w.repacking > 0 || !db.opts.manual && !w.pace.due()) {
			break
		}
		start := time.Now()
		read, err := db.collectStep(excess(g.garbageShare*0.9, slack/2))
		if err != nil || read == 0 {
			return did, err
		}
		if w.pace.spend(start, read); !outOfHand() {
			return true, nil
		}
		did = true
	}
	return did, nil
}

func (db *DB) dropDeadStretches() bool {
	w := &db.work
	var dead []record.Extent
	for s := range w.ledger.All() {
		if s.Live == 0 {
			dead = append(dead, s.Extent)
		}
	}
	for _, extent := range dead {
		db.discard(extent, db.current.Load().index.Number())
		w.ledger.Remove(extent.First)
		db.meters.packsDeleted.Add(uint64(extent.Count))
	}
	return len(dead) > 0
}

// collection is one step.
type collection struct {
	db    *DB
	index *lsm.Version
	trims *record.Queue
	moves []move
	// The packs that go once the moves are in the index, and what is left of each stretch, or -1 if nothing is.
	emptied []record.Extent
	left    map[record.ID]int64
}

// collectStep collects up to a step's worth of the worst stretches, or until it has freed enough. It returns the
// bytes that it went through.
func (db *DB) collectStep(enough int64) (read int64, err error) {
	if err := db.settle(); err != nil {
		return 0, err
	}
	w := &db.work
	c := collection{db: db, index: db.current.Load().index, trims: record.NewQueue(db.dev), left: map[record.ID]int64{}}
	readers, tight := db.oldReaders(), db.tight()
	for _, s := range worstFirst(w.ledger) {
		if read >= db.sizes.step || enough <= 0 || err != nil {
			break
		}
		held := slices.ContainsFunc(readers, func(r *state) bool { return db.mayRead(r, s.First, c.index.Number()) })
		if held && tight {
			continue // moving would take room, and free none before the readers are done
		}
		err = c.stretch(s, !held && !db.super.Shared)
		read, enough = read+s.Stored, enough-s.Garbage()
	}
	if err = cmp.Or(err, c.trims.Wait()); err != nil {
		return 0, err
	}
	slices.SortFunc(c.moves, func(a, b move) int { return bytes.Compare(a.entry.Key, b.entry.Key) })
	if err := db.moveToCold(c.moves); err != nil {
		return 0, err
	}
	for _, extent := range c.emptied {
		db.discard(extent, db.current.Load().index.Number())
		db.meters.packsDeleted.Add(uint64(extent.Count))
	}
	for first, left := range c.left {
		if w.dirty = true; left < 0 {
			w.ledger.Remove(first)
		} else {
			w.ledger.SetStored(first, left)
		}
	}
	return read, nil
}

func worstFirst(l *ledger.Ledger) []ledger.Stretch {
	var stretches []ledger.Stretch
	for s := range l.All() {
		if s.Garbage() > 0 {
			stretches = append(stretches, s)
		}
	}
	liveShare := func(s ledger.Stretch) float64 { return float64(s.Live) / float64(s.Stored) }
	slices.SortStableFunc(stretches, func(a, b ledger.Stretch) int { return cmp.Compare(liveShare(a), liveShare(b)) })
	return stretches
}

func (c *collection) stretch(s ledger.Stretch, mayTrim bool) error {
	values, err := pack.Fetch(c.db.dev, s.Extent)
	if err != nil && !isDamage(err) {
		return err
	}
	// What is damaged stays as it is, until the index points at nothing in its stretch.
	unread := err != nil
	surveys, broken, err := c.survey(s.First, values)
	if err != nil {
		return err
	}
	left, anyLeft := int64(0), unread || broken
	for i := range surveys {
		v := &surveys[i]
		c.db.meters.stripes[0].addTally(&v.tally)
		if v.err != nil {
			anyLeft = true
		} else if len(v.entries) > 0 {
			left += c.pack(v, mayTrim)
		}
	}
	if !anyLeft && left == 0 {
		left = -1
	}
	c.left[s.First] = left
	return nil
}

// pack decides on the entries of one pack, and returns how many of their bytes stay where they are.
func (c *collection) pack(v *survey, mayTrim bool) (kept int64) {
	layout, id := c.db.super.Layout, v.entries[0].From.ID
	extent := record.Extent{First: id, Count: uint32(layout.Records(v.entries[0].From.Length))}
	firstMove, total := len(c.moves), len(v.entries)
	live := v.entries[:0]
	for i, e := range v.entries {
		if v.current[i].Key != nil {
			live, c.moves = append(live, e), append(c.moves, move{v.current[i], e.Entry})
			kept += int64(len(e.Raw))
		}
	}
	// Relatives know only which stretches a store has, so one that they may share goes whole.
	if c.db.mayShare(id) || kept < int64(layout.PackSize/2) || len(live) < total && !mayTrim {
		c.emptied = append(c.emptied, extent)
		return 0
	}
	c.moves = c.moves[:firstMove]
	if len(live) < total {
		trimmed := pack.AppendTrimmed(nil, id, live)
		if len(trimmed) <= c.db.limits.MaxValue {
			c.trims.Store(id, trimmed)
			c.db.meters.packsTrimmed.Add(1)
		}
	}
	return kept
}
