package flex

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
	"github.com/kvrangedb/kvr/internal/testing/spacetest"
)

var (
	testPrefix = []byte("space/")
	testQueue  = []byte("queue/")
)

// fixture is one space on a store.
type fixture struct {
	testing.TB
	*Space
	store  kv.Store
	tuning tuning
	batch  kv.Batch
}

func newFixture(tb testing.TB, store kv.Store, t tuning, size int64) *fixture {
	f := &fixture{TB: tb, store: store, tuning: t, batch: store.NewBatch()}
	f.reopen(size)
	return f
}

func (f *fixture) reopen(size int64) {
	engine := NewEngine(f.store, testQueue)
	engine.tuning = f.tuning
	f.Space = engine.Open(testPrefix, size)
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) do(change func(*Tx) error) {
	f.Helper()
	f.must(f.Update(f.batch, change))
}

func (f *fixture) write(p []byte, off int64) {
	f.Helper()
	f.do(func(tx *Tx) error { return tx.WriteAt(p, off) })
}

func (f *fixture) truncate(size int64) {
	f.Helper()
	f.do(func(tx *Tx) error { return tx.Truncate(size) })
}

// writeExtents writes p at 0 as records of length bytes.
func (f *fixture) writeExtents(p []byte, length int) {
	f.Helper()
	f.truncate(int64(len(p)))
	for off := len(p); off > 0; {
		f.do(func(tx *Tx) (err error) {
			for n := 0; n < 1000 && off > 0 && err == nil; n++ {
				start := max(0, off-length)
				err, off = tx.WriteAt(p[start:off], int64(start)), start
			}
			return err
		})
	}
}

func (f *fixture) expect(want []byte) {
	f.Helper()
	got := bytes.Repeat([]byte{0xAA}, len(want)+1)
	n, err := f.ReadAt(got, 0)
	if !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want) {
		f.Fatalf("read %d bytes with %v; they differ from the %d expected", n, err, len(want))
	}
}

func (f *fixture) expectSound() Summary {
	f.Helper()
	report, err := f.Check(context.Background())
	if err != nil || len(report.Problems) > 0 {
		f.Fatalf("check: %v, %q", err, report.Problems)
	}
	return report.Summary
}

// expectHoles walks data and holes. Holes must be zeros, and the rest must add up to the allocated size.
func (f *fixture) expectHoles(want []byte) {
	f.Helper()
	var allocated int64
	for off := int64(0); off < int64(len(want)); {
		data, err := f.NextData(off)
		if errors.Is(err, io.EOF) {
			data, err = int64(len(want)), nil
		}
		f.must(err)
		if len(bytes.Trim(want[off:data], "\x00")) > 0 {
			f.Fatalf("the hole from %d to %d holds data", off, data)
		}
		if data == int64(len(want)) {
			break
		}
		off, err = f.NextHole(data)
		if err != nil || off <= data {
			f.Fatalf("NextHole(%d) = %d, %v", data, off, err)
		}
		allocated += off - data
	}
	if got, err := f.Summary(); err != nil || got != (Summary{int64(len(want)), allocated}) {
		f.Fatalf("Summary = %+v, %v; want %d and %d", got, err, len(want), allocated)
	}
}

var randomBytes = spacetest.RandomBytes

// scaled returns fewer rounds for a short run.
func scaled(rounds int) int {
	if testing.Short() {
		return max(1, rounds/5)
	}
	return rounds
}

func newRand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 1)) }

// history runs seeded random batches against a byte array.
type history struct {
	*fixture
	rng      *rand.Rand
	model    []byte
	target   int
	lastEnd  int
	detached int // batches that left work for Reclaim
}

// step stages a few changes, and applies them with apply.
func (h *history) step(apply func(kv.Batch) error) {
	h.Helper()
	next := bytes.Clone(h.model)
	tx := h.Begin()
	defer tx.Abort()
	for range 1 + h.rng.IntN(1+h.rng.IntN(8)) {
		var err error
		next, err = spacetest.ChangeAtRandom(h.rng, tx, next, h.target, &h.lastEnd)
		h.must(err)
	}
	h.batch.Reset()
	summary, err := tx.Stage(h.batch)
	h.must(err)
	if summary.Size != int64(len(next)) {
		h.Fatalf("staged size %d, want %d", summary.Size, len(next))
	}
	if err := apply(h.batch); errors.Is(err, device.ErrNoSpace) {
		return
	} else if err != nil {
		h.Fatal(err)
	}
	tx.Commit()
	h.model = next
	if h.NeedsReclaim() {
		h.detached++
	}
}

func (h *history) run(steps int) {
	h.Helper()
	for range steps {
		h.step(func(b kv.Batch) error {
			if h.rng.IntN(12) == 0 {
				return device.ErrNoSpace
			}
			return h.store.Apply(b)
		})
		off := h.rng.IntN(len(h.model) + 1)
		got := make([]byte, h.rng.IntN(min(len(h.model)-off, 9000)+1))
		if _, err := h.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, h.model[off:off+len(got)]) {
			h.Fatalf("%d bytes at %d differ: %v", len(got), off, err)
		}
		switch choice := h.rng.IntN(200); {
		case choice < 6:
			h.reopen(int64(len(h.model)))
		case choice < 9:
			h.reopen(UnknownSize)
		case choice < 13:
			h.must(h.Reclaim(context.Background()))
		case choice < 15:
			h.must(h.Defragment(context.Background(), int64(off), int64(h.rng.IntN(h.target/2))))
		case choice < 30:
			h.verify()
		}
	}
	h.verify()
}

func (h *history) verify() {
	h.Helper()
	h.expect(h.model)
	h.expectHoles(h.model)
	h.expectSound()
}

func TestAgreesWithByteArray(t *testing.T) {
	cases := []struct {
		name   string
		tuning tuning
		target int
	}{
		{"small", defaultTuning, SmallSize / 2},
		{"both forms", tinyTuning, SmallSize},
		{"tiny nodes", tinyTuning, 5 * RecordSize},
		{"default nodes", defaultTuning, 5 * RecordSize},
	}
	seeds, steps := uint64(scaled(3)), scaled(1000)
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			detached := 0
			for seed := range seeds {
				t.Logf("seed %d", seed)
				store := kvtest.New()
				h := history{fixture: newFixture(t, store, c.tuning, 0), rng: newRand(seed), target: c.target}
				h.run(steps)
				detached += h.detached
				if h.truncate(0); len(store.Keys()) > 0 {
					t.Fatalf("an empty space has the records %q", store.Keys())
				}
			}
			if c.name == "tiny nodes" && detached == 0 {
				t.Error("no subtree was ever detached")
			}
		})
	}
}

func TestSoakAgreesWithByteArray(t *testing.T) {
	duration, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("set KVR_SOAK to a duration")
	}
	for end := time.Now().Add(duration); time.Now().Before(end); {
		seed := rand.Uint64()
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng, tuning := newRand(seed), tinyTuning
			tuning.fanout += rng.IntN(12)
			h := history{fixture: newFixture(t, kvtest.New(), tuning, 0), rng: rng, target: SmallSize << rng.IntN(4)}
			h.run(2000)
		})
	}
}

func TestEveryPrefixOfBatchesIsConsistent(t *testing.T) {
	ctx, store := context.Background(), kvtest.New()
	h := history{fixture: newFixture(t, store, tinyTuning, 0), rng: newRand(7), target: 3 * RecordSize}
	crashes := 0
	store.OnApply(func() error { // also between the batches of Reclaim and Defragment
		crashes++
		after := newFixture(t, store.Fork(), tinyTuning, int64(len(h.model)))
		after.expect(h.model)
		after.expectSound()
		queued, err := after.engine.Unreclaimed()
		after.must(err)
		if after.NeedsReclaim() != (len(queued) == 1) {
			t.Fatalf("NeedsReclaim is %v, but the queue holds %q", after.NeedsReclaim(), queued)
		}
		after.must(after.Reclaim(ctx))
		after.expectSound()
		return nil
	})
	steps := scaled(600)
	for i := range steps {
		h.step(store.Apply)
		if i%50 == 49 {
			h.must(h.Reclaim(ctx))
			h.must(h.Defragment(ctx, 0, RecordSize))
		}
	}
	if crashes <= steps {
		t.Errorf("only %d crashes in %d steps: upkeep applied no batch", crashes, steps)
	}
}
