package flex

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// commands is kvtest.Counts without the bytes.
func commands(store *kvtest.Store) kvtest.Counts {
	counts := store.TakeCounts()
	counts.BytesRead, counts.BytesWritten = 0, 0
	return counts
}

func TestSmallSpaceIsOneRecord(t *testing.T) {
	for _, size := range []int{1, 1000, SmallSize} {
		store := kvtest.New()
		f, data := newFixture(t, store, defaultTuning, 0), randomBytes(newRand(1), size)
		expect := func(what string, want kvtest.Counts) {
			t.Helper()
			if got := commands(store); got != want {
				t.Errorf("%s %d bytes: %+v, want %+v", what, size, got, want)
			}
		}
		f.expect(nil)
		f.truncate(0)
		expect("before writing", kvtest.Counts{})
		f.write(data, 0)
		expect("writing", kvtest.Counts{Applies: 1, Puts: 1})
		if placement, _ := store.Placement(f.appendKey(nil, headName)); placement != kv.Cold {
			t.Errorf("placement %d", placement)
		}
		f.write(data, 0)
		expect("overwriting", kvtest.Counts{Applies: 1, Puts: 1})
		f.reopen(int64(size))
		f.expect(data)
		expect("reading", kvtest.Counts{Gets: 1})
		f.reopen(int64(size))
		f.truncate(0)
		expect("removing", kvtest.Counts{Applies: 1, Deletes: 1})
	}
}

func TestConsecutiveWritesShareRecords(t *testing.T) {
	store := kvtest.New()
	f, data := newFixture(t, store, defaultTuning, 0), randomBytes(newRand(1), 4*RecordSize)
	f.do(func(tx *Tx) (err error) {
		for off := 0; off < len(data) && err == nil; off += 1000 {
			err = tx.WriteAt(data[off:min(off+1000, len(data))], int64(off))
		}
		return err
	})
	f.expect(data)
	if keys := store.Keys(); len(keys) != 1+4 {
		t.Errorf("records: %q", keys)
	}
}

func TestOverwritesLevelOff(t *testing.T) {
	const block, blocks = 4096, 1024
	store, rng := kvtest.New(), newRand(1)
	f, model := newFixture(t, store, defaultTuning, 0), randomBytes(rng, block*blocks)
	f.write(model, 0)
	store.TakeCounts()
	var peak int64
	for range 8 * blocks {
		off := block * rng.IntN(blocks)
		copy(model[off:], randomBytes(rng, block))
		f.write(model[off:off+block], int64(off))
		peak = max(peak, store.Space().Used)
	}
	size := float64(len(model))
	atPeak, atEnd := float64(peak)/size, float64(store.Space().Used)/size
	written := float64(store.TakeCounts().BytesWritten) / (8 * size)
	t.Logf("room used: %.2f times the size at its peak, %.2f at the end; %.2f bytes put per byte", atPeak, atEnd, written)
	if atPeak > 1.5 || atEnd > 1.05 || written > 1.5 {
		t.Error("past the bounds of 1.5, 1.05 and 1.5")
	}
	f.expect(model)
	f.expectSound()
}

func TestRoomReturnsFromRecordsThatInsertsHaveSpread(t *testing.T) {
	const keep = 100
	store := kvtest.New()
	f, data := newFixture(t, store, defaultTuning, 0), randomBytes(newRand(1), 32*RecordSize)
	f.write(data, 0)
	for off := int64(len(data)) - RecordSize; off >= 0; off -= RecordSize {
		f.do(func(tx *Tx) error { return tx.InsertHole(off+keep, 1<<40) })
		f.do(func(tx *Tx) error { return tx.PunchHole(off+keep+1<<40, RecordSize-2*keep) })
	}
	if used, live := store.Space().Used, f.expectSound().Allocated; live != 32*2*keep || used > 2*live {
		t.Errorf("%d bytes hold %d live ones", used, live)
	}
}

func TestInsertWritesLittle(t *testing.T) {
	store, rng := kvtest.New(), newRand(1)
	f := newFixture(t, store, defaultTuning, 0)
	f.writeExtents(randomBytes(rng, 2<<20), 64)
	var worst int64
	for range 2000 { // enough to meet many checkpoints
		store.TakeCounts()
		f.do(func(tx *Tx) error { return tx.Insert([]byte{1}, rng.Int64N(2<<20)) })
		worst = max(worst, store.TakeCounts().BytesWritten)
	}
	if t.Logf("the worst insert put %d bytes", worst); worst > 48<<10 {
		t.Error("that is over 48 KiB")
	}
	f.reopen(UnknownSize)
	_, err := f.ReadAt(make([]byte, 1), 1<<20)
	if gets := store.TakeCounts().Gets; err != nil || gets > int64(defaultTuning.logRecords+2*defaultTuning.dirtyNodes) {
		t.Errorf("the first read took %d gets: %v", gets, err)
	}
}

func TestCuttingManyExtentsIsPromptAndRoomReturnsAfterCrash(t *testing.T) {
	const extents, length = 60_000, 16
	full := kvtest.New()
	data := randomBytes(newRand(1), extents*length)
	newFixture(t, full, defaultTuning, 0).writeExtents(data, length)

	for _, size := range []int64{0, 100, SmallSize + 1} {
		store := full.Fork()
		f := newFixture(t, store, defaultTuning, int64(len(data)))
		f.truncate(size)
		if c := store.TakeCounts(); c.Gets > 600 || c.Deletes > 10_000 || (size == 0 && c.Gets > 0) {
			t.Errorf("truncating to %d took %+v", size, c)
		}
		for batches := 0; ; batches++ { // crash after each batch of Reclaim
			store = store.Fork()
			f = newFixture(t, store, defaultTuning, UnknownSize)
			queued, err := f.engine.Unreclaimed()
			f.must(err)
			if len(queued) == 0 {
				if (batches > 1) != (size > SmallSize) {
					t.Errorf("truncating to %d needed %d more batches", size, batches)
				}
				break
			}
			if !bytes.Equal(queued[0], testPrefix) {
				t.Fatalf("queued: %q", queued)
			}
			ctx, crash := context.WithCancel(context.Background())
			store.OnApply(func() error { crash(); return nil })
			if err := f.Reclaim(ctx); !errors.Is(err, context.Canceled) {
				f.must(err)
			}
		}
		f.expect(data[:size])
		f.expectSound()
		if keys := int64(len(store.Keys())); keys > size/length+size/500+1 {
			t.Errorf("%d records hold %d bytes", keys, size)
		}
	}
}

func TestFullDevice(t *testing.T) {
	store, rng := kvtest.New(), newRand(1)
	f, data := newFixture(t, store, defaultTuning, 0), randomBytes(rng, 1<<20)
	f.writeExtents(data, 64)
	f.write(data[:4*RecordSize], 0)
	for range 15 { // dirty nodes that a checkpoint could not fit in the reserve
		off := 4*RecordSize + rng.IntN(len(data)/2)
		f.write(data[off:off+1], int64(off))
	}
	fill := func() { store.SetCapacity(store.Space().Used) }

	fill()
	if err := f.Update(f.batch, func(tx *Tx) error { return tx.Insert(data[:100], 5) }); !errors.Is(err, device.ErrNoSpace) {
		t.Fatalf("insert: %v", err)
	}
	f.expect(data)
	for _, size := range []int64{1<<20 - 1, 4 * RecordSize, 2*RecordSize + 30_000, 2*RecordSize + 29_000, 5000, 4000, 0} {
		fill()
		f.truncate(size)
		f.reopen(size)
		f.expect(data[:size])
		f.expectSound()
	}
}

func TestDefragment(t *testing.T) {
	ctx, store := context.Background(), kvtest.New()
	f, data := newFixture(t, store, defaultTuning, 0), randomBytes(newRand(1), 70*RecordSize)
	f.writeExtents(data, 1000)
	f.do(func(tx *Tx) error { return tx.PunchHole(RecordSize, 2*RecordSize) })
	clear(data[RecordSize : 3*RecordSize])
	f.must(f.Defragment(ctx, 0, MaxSize))
	f.expect(data)
	if summary := f.expectSound(); summary.Allocated != 68*RecordSize {
		t.Errorf("%+v", summary)
	}
	records := 0
	for _, key := range store.Keys() {
		if kind(key[len(testPrefix)]) == kindData {
			records++
		}
	}
	if records != 68 {
		t.Errorf("%d data records", records)
	}

	f.do(func(tx *Tx) error { return tx.Insert([]byte{1}, 10) })
	store.TakeCounts()
	f.must(f.Defragment(ctx, 0, MaxSize))
	if written := store.TakeCounts().BytesWritten; written > 2*RecordSize {
		t.Errorf("rewrote %d bytes after one insert", written)
	}
	f.must(f.Defragment(ctx, 0, MaxSize))
	if applies := store.TakeCounts().Applies; applies > 0 {
		t.Errorf("%d batches with nothing to do", applies)
	}
}

// roundCounter counts the times that a reader waits for the store.
type roundCounter struct {
	*kvtest.Store
	rounds int
}

func (s *roundCounter) AppendValue(dst, key []byte) ([]byte, error) {
	s.rounds++
	return s.Store.AppendValue(dst, key)
}

func (s *roundCounter) GetMany(keys [][]byte) ([][]byte, error) {
	s.rounds++
	return s.Store.GetMany(keys)
}

func TestAReadAsksForItsRecordsTogetherAndEachOnce(t *testing.T) {
	store := &roundCounter{Store: kvtest.New()}
	f := newFixture(t, store, defaultTuning, 0)
	want := make([]byte, 12*RecordSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	f.write(want, 0)
	for _, off := range []int{RecordSize + 10, RecordSize + 5000, 5 * RecordSize} {
		copy(want[off:], "patch")
		f.write([]byte("patch"), int64(off))
	}
	store.TakeCounts()
	store.rounds = 0
	got := make([]byte, len(want)-200)
	_, err := f.ReadAt(got, 100)
	if gets := store.TakeCounts().Gets; err != nil || !bytes.Equal(got, want[100:][:len(got)]) || store.rounds != 1 || gets != 12+3 {
		t.Errorf("%d records in %d rounds gave %v, or other bytes", gets, store.rounds, err)
	}
}
