package gc

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// collection is one step.
type collection struct {
	*Collector
	pick  *catalog.Pick
	index index.Version
	// referrers is nil if keys are looked up one by one.
	referrers referrers
	trims     *record.Queue
	surveys   []survey
	moves     []move
	// What becomes of the stretches once the moves are in the index.
	remains []catalog.Remains
}

// mostStepsRead bounds what a step reads, and so holds in memory, where most of that is dead.
const mostStepsRead = 2

// collect collects the worst stretches, until it has freed enough or has a step's worth of values to move. It returns the
// bytes that it went through.
func (c *Collector) collect(enough int64) (read int64, err error) {
	cat := c.config.Catalog
	pick, stretches := cat.PickGarbage()
	defer pick.Release()
	// A trim takes effect at once, so the index that allows it must be durable. All else goes through the trash.
	tight := c.config.Tight()
	if !c.config.NoTrims || tight {
		if err := cat.Persist(); err != nil {
			return 0, err
		}
	}
	step := collection{Collector: c, pick: pick, index: pick.State.Index, trims: record.NewQueue(c.config.Values.Device)}
	readers, most := c.config.States.OldReaders(), c.config.Sizes.Load().Step
	held := func(s ledger.Stretch) bool {
		return slices.ContainsFunc(readers, func(r *readstate.State) bool { return r.MayRead(s.First, step.index.Number()) })
	}
	var chosen []ledger.Stretch
	var live int64
	for _, s := range worstFirst(stretches) {
		if live >= most || read >= mostStepsRead*most || tight && read >= most || enough <= 0 {
			break
		}
		if tight && held(s) {
			continue // moving would take room, and free none before the readers are done
		}
		chosen = append(chosen, s)
		read, live, enough = read+s.Stored, live+s.Live, enough-s.Garbage()
	}
	if read > 0 && step.scanPays(read) {
		step.referrers = findReferrers(step.index, chosen)
		step.moves = make([]move, 0, step.referrers.count())
	}
	for i := 0; i < len(chosen) && err == nil; i++ {
		err = step.addStretch(chosen[i], !held(chosen[i]) && !c.config.NoTrims)
	}
	if err := cmp.Or(err, step.trims.Wait()); err != nil {
		return 0, err
	}
	if err := step.finish(); err != nil {
		return 0, err
	}
	return read, nil
}

func worstFirst(stretches []ledger.Stretch) []ledger.Stretch {
	liveShare := func(s ledger.Stretch) float64 { return float64(s.Live) / float64(s.Stored) }
	slices.SortStableFunc(stretches, func(a, b ledger.Stretch) int { return cmp.Compare(liveShare(a), liveShare(b)) })
	return stretches
}

func (c *collection) addStretch(s ledger.Stretch, mayTrim bool) error {
	records, readErr := pack.Fetch(c.config.Values.Device, s.Extent)
	if readErr != nil && !storeerr.IsDamage(readErr) {
		return readErr
	}
	surveys, broken, err := c.survey(s.First, records)
	if err != nil {
		return err
	}
	// What is damaged stays as it is, until the index points at nothing in its stretch.
	left, unjudged := catalog.Remains{First: s.First}, readErr != nil || broken
	for i := range surveys {
		v := &surveys[i]
		c.config.LookedUp(v.tally)
		if v.err != nil {
			unjudged = true
		} else if len(v.entries) > 0 {
			left.Stored += c.addPack(v, mayTrim, &left)
		}
	}
	left.Gone = left.Stored == 0 && !unjudged
	c.remains = append(c.remains, left)
	return nil
}

// addPack decides on the entries of one pack, and returns how many of their bytes stay where they are.
func (c *collection) addPack(v *survey, mayTrim bool, left *catalog.Remains) (kept int64) {
	layout, id := c.config.Values.Layout, v.entries[0].From.ID
	packs := catalog.Packs{Extent: record.Extent{First: id, Count: uint32(layout.Records(v.entries[0].From.Length))}}
	firstMove, total := len(c.moves), len(v.entries)
	live := v.entries[:0]
	for i, e := range v.entries {
		packs.Bytes += int64(e.From.Length)
		mayTrim = mayTrim && !e.WasShort()
		if v.current[i].Key != nil {
			live, c.moves = append(live, e), append(c.moves, move{v.current[i], e.Raw})
			kept += int64(e.From.Length)
		}
	}
	hasDead, halfFull := len(live) < total, kept >= int64(layout.PackSize/2)
	// Relatives know only which stretches a store has, so one that they may share goes whole.
	if c.config.Catalog.MayShare(id) || !halfFull || hasDead && !mayTrim {
		left.Emptied = append(left.Emptied, packs)
		return 0
	}
	c.moves = c.moves[:firstMove]
	if hasDead {
		trimmed := pack.AppendTrimmed(nil, id, v.durable, live)
		if len(trimmed) <= c.config.Values.Device.Limits().MaxValue {
			c.trims.Store(id, trimmed)
			c.packsTrimmed.Add(1)
		}
	}
	return kept
}

// finish makes the moves, and tells the catalog what they free.
func (c *collection) finish() error {
	if err := c.moveToCold(c.pick, inKeyOrder(c.moves)); err != nil {
		return err
	}
	c.config.Catalog.Collected(c.remains)
	for _, left := range c.remains {
		for _, packs := range left.Emptied {
			c.packsDeleted.Add(uint64(packs.Count))
		}
	}
	return nil
}

// inKeyOrder sorts small handles, since moves are large and their keys scattered.
func inKeyOrder(moves []move) []move {
	type handle struct {
		abbreviation uint64
		move         *move
	}
	handles := make([]handle, len(moves))
	for i := range moves {
		handles[i] = handle{index.Abbreviate(moves[i].entry.Key), &moves[i]}
	}
	slices.SortFunc(handles, func(a, b handle) int {
		if a.abbreviation != b.abbreviation {
			return cmp.Compare(a.abbreviation, b.abbreviation)
		}
		return bytes.Compare(a.move.entry.Key, b.move.entry.Key)
	})
	sorted := make([]move, len(moves))
	for i, h := range handles {
		sorted[i] = *h.move
	}
	return sorted
}
