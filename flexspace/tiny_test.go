package flexspace_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/internal/testing/spacetest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// The engine's own tests run on a map. This one gives the real store the batches of deep trees.
func TestTinyNodesOnTheRealStore(t *testing.T) {
	db, err := kvrangedb.Open("mem:", nil)
	must(t, err)
	defer db.Close()
	ctx, store, rng := t.Context(), kvdb.New(db), rand.New(rand.NewPCG(11, 1))
	open := func() *flex.Space {
		return flex.NewTinyEngine(store, []byte("queue/")).Open([]byte("space/"), flex.UnknownSize)
	}
	steps := 1000
	if testing.Short() {
		steps = 200
	}
	var model []byte
	var lastEnd, detached int
	space, batch := open(), store.NewBatch()
	for step := 1; step <= steps; step++ {
		must(t, space.Update(batch, func(tx *flex.Tx) (err error) {
			for n := rng.IntN(4); n >= 0 && err == nil; n-- {
				model, err = spacetest.ChangeAtRandom(rng, tx, model, 3*flex.RecordSize, &lastEnd)
			}
			return err
		}))
		if space.NeedsReclaim() {
			detached++
		}
		switch choice := rng.IntN(100); {
		case choice < 5:
			space = open()
		case choice < 7:
			must(t, space.Reclaim(ctx))
		case choice < 8:
			must(t, space.Defragment(ctx, int64(rng.IntN(len(model)+1)), flex.RecordSize))
		}
		if step%(steps/4) == 0 {
			must(t, db.Compact(ctx))
		}
		if step%10 != 0 {
			continue
		}
		got := make([]byte, len(model)+1)
		if n, err := space.ReadAt(got, 0); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], model) {
			t.Fatalf("step %d: read %d bytes with %v; they differ from the %d expected", step, n, err, len(model))
		}
		if report, err := space.Check(ctx); err != nil || len(report.Problems) > 0 {
			t.Fatalf("step %d: check: %v, %q", step, err, report.Problems)
		}
	}
	if detached == 0 {
		t.Error("no subtree was ever detached")
	}
}
