package gc_test

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/gc"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

const keys, size = 400, 50

// withGarbage deletes the keys that dead picks.
func withGarbage(t *testing.T, opts parttest.Options, dead func(i int) bool) *parttest.Rig {
	r := parttest.Start(t, opts)
	r.PutAll(keys, size)
	r.Fold()
	deleteAll(r, dead)
	r.Fold()
	return r
}

func deleteAll(r *parttest.Rig, dead func(i int) bool) {
	for i := range keys {
		if dead(i) {
			r.Delete(parttest.Key(i))
		}
	}
}

func step(r *parttest.Rig, goal gc.Goal) (did bool) {
	r.Inside(func() (err error) {
		did, err = r.Collector.Step(goal)
		return errors.Join(err, r.Catalog.Persist())
	})
	return did
}

func collect(r *parttest.Rig) gc.Counts {
	for more := true; more; {
		more = step(r, gc.Goal{})
	}
	return r.Collector.Counts()
}

func verify(r *parttest.Rig, dead func(i int) bool) {
	r.T.Helper()
	for i := range keys {
		want := parttest.Value(i, size)
		if dead(i) {
			want = parttest.Absent
		}
		r.Has(parttest.Key(i), want)
	}
}

func all(int) bool           { return true }
func oneInFour(i int) bool   { return i%4 == 0 }
func threeInFour(i int) bool { return i%4 != 0 }

func TestDeadPacksAreDeletedUnread(t *testing.T) {
	r := withGarbage(t, parttest.Options{}, all)
	parttest.Equal(t, "reads", r.Cost(func() { collect(r) }).Reads, 0)
	parttest.Equal(t, "packs left", r.Records(record.Log), 0)
}

func TestFullPacksAreTrimmedAndTheRestMove(t *testing.T) {
	for name, c := range map[string]struct {
		shared, trims bool
		dead          func(int) bool
	}{
		"mostly live": {false, true, oneInFour},
		"mostly dead": {false, false, threeInFour},
		"shared":      {true, false, oneInFour},
	} {
		t.Run(name, func(t *testing.T) {
			r := withGarbage(t, parttest.Options{Shared: c.shared}, c.dead)
			counts := collect(r)
			r.Fold()
			figures := r.Catalog.Figures()
			mostMoved := int64(counts.BytesMoved) > figures.LiveBytes/2
			if (counts.PacksTrimmed > 0) != c.trims || mostMoved == c.trims || figures.GarbageBytes > parttest.PackSize {
				t.Errorf("it did %+v, and left %+v", counts, figures)
			}
			verify(parttest.Start(t, r.CutPower(false)), c.dead)
		})
	}
}

func TestOnlyTheDurableIndexSaysWhatIsDead(t *testing.T) {
	r := withGarbage(t, parttest.Options{}, oneInFour)
	r.Delete(parttest.Key(1))
	collect(r)
	verify(parttest.Start(t, r.CutPower(false)), oneInFour)
}

func TestAReaderKeepsWhatItCanSee(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.PutAll(keys, size)
	r.Fold()
	snapshot := r.Snapshot()
	deleteAll(r, oneInFour)
	r.Fold()
	r.Tight = true
	parttest.Equal(t, "bytes moved on a tight device", collect(r).BytesMoved, 0)
	r.Tight = false
	counts := collect(r)
	if counts.BytesMoved == 0 || counts.PacksTrimmed > 0 {
		t.Errorf("it did %+v", counts)
	}
	for i := range keys {
		r.HasIn(snapshot, parttest.Key(i), parttest.Value(i, size))
	}
}

func TestPacedCollectionKeepsToItsRate(t *testing.T) {
	paced := gc.Goal{Paced: true}
	r := parttest.Start(t, parttest.Options{CollectRate: 1000})
	r.PutAll(keys, 250)
	deleteAll(r, threeInFour)
	r.Fold()
	parttest.Equal(t, "the first step works", step(r, paced), true)
	step(r, paced)
	parttest.Equal(t, "the second waits", r.Collector.Waiting(), true)
	before := r.Collector.Counts()
	r.Clock.Advance(time.Hour)
	step(r, paced)
	parttest.Equal(t, "a later one frees packs", r.Collector.Counts().PacksDeleted > before.PacksDeleted, true)
}

func TestRepackingMovesOnlyScatteredValues(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(keys) {
		r.Put(parttest.Key(i), parttest.Value(i, size))
	}
	repack := func() uint64 {
		r.Fold()
		for from := []byte{}; from != nil; {
			r.Inside(func() (err error) {
				from, err = r.Collector.RepackStep(from)
				return err
			})
		}
		return r.Collector.Counts().BytesMoved
	}
	moved := repack()
	parttest.Equal(t, "bytes moved by a second pass", repack()-moved, 0)
	var last record.ID
	for i := range keys {
		id := values.Locate(r.Entry(parttest.Key(i))).ID
		if id.Kind != record.Cold || id.Compare(last) < 0 {
			t.Fatalf("key %d is in %v, after %v", i, id, last)
		}
		last = id
	}
	r.HasAll(keys, size)
}

func TestAStepOverMuchOfTheStoreLooksNoKeyUp(t *testing.T) {
	r := withGarbage(t, parttest.Options{}, threeInFour)
	before := r.Queries.Counts().Index
	parttest.Equal(t, "the step works", step(r, gc.Goal{}), true)
	parttest.Equal(t, "the work of lookups", r.Queries.Counts().Index, before)
	verify(r, threeInFour)
}
