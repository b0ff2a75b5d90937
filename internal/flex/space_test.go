package flex

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
	"github.com/kvrangedb/kvr/internal/testing/spacetest"
)

func TestLargestSparseSpace(t *testing.T) {
	f := newFixture(t, kvtest.New(), tinyTuning, 0)
	f.write([]byte("end"), MaxSize-3)
	for i := range int64(20) {
		f.write([]byte("x"), i<<58)
	}
	f.reopen(MaxSize)
	got := make([]byte, 10)
	if n, err := f.ReadAt(got, MaxSize-4); string(got[:n]) != "\x00end" || !errors.Is(err, io.EOF) {
		t.Errorf("read %q, %v", got[:n], err)
	}
	if off, err := f.NextData(19<<58 + 1); off != MaxSize-3 || err != nil {
		t.Errorf("NextData = %d, %v", off, err)
	}
	if off, err := f.NextHole(MaxSize - 2); off != MaxSize || err != nil {
		t.Errorf("NextHole = %d, %v", off, err)
	}
	if summary := f.expectSound(); summary != (Summary{MaxSize, 23}) {
		t.Errorf("%+v", summary)
	}
	f.do(func(tx *Tx) error { return tx.Collapse(1, MaxSize-4) })
	f.expect([]byte("xend"))
}

func TestBadArgumentsChangeNothing(t *testing.T) {
	for _, size := range []int64{10, 2 * SmallSize} {
		f, data := newFixture(t, kvtest.New(), defaultTuning, 0), randomBytes(newRand(1), int(size))
		f.write(data, 0)
		tx := f.Begin()
		for i, c := range []struct{ got, want error }{
			{tx.WriteAt(data, -1), ErrRange},
			{tx.WriteAt(data, MaxSize-1), ErrTooLarge},
			{tx.Insert(data, size+1), ErrRange},
			{tx.Insert(make([]byte, MaxTxBytes+1), 0), ErrTooLarge},
			{tx.InsertHole(0, -1), ErrRange},
			{tx.InsertHole(0, MaxSize), ErrTooLarge},
			{tx.Collapse(1, size), ErrRange},
			{tx.Collapse(MaxSize, MaxSize), ErrRange},
			{tx.PunchHole(-1, 1), ErrRange},
			{tx.PunchHole(MaxSize, MaxSize), nil},
			{tx.WriteAt(nil, size+100), nil},
			{tx.Truncate(-1), ErrRange},
		} {
			if !errors.Is(c.got, c.want) {
				t.Errorf("case %d: %v, want %v", i, c.got, c.want)
			}
		}
		f.batch.Reset()
		if summary, err := tx.Stage(f.batch); err != nil || summary != (Summary{size, size}) || f.batch.Len() > 0 {
			t.Errorf("staged %d changes: %+v, %v", f.batch.Len(), summary, err)
		}
		tx.Commit()
		_, stageErr := tx.Stage(f.batch)
		if tx.Truncate(0) == nil || tx.WriteAt(data, 0) == nil || stageErr == nil {
			t.Error("an ended Tx took a change")
		}
		if _, err := f.ReadAt(data, -1); !errors.Is(err, ErrRange) {
			t.Errorf("ReadAt(-1): %v", err)
		}
		f.expect(data)
	}
}

// hookedStore calls beforeGet, and fails the read with its error.
type hookedStore struct {
	kv.Store
	beforeGet func(key []byte) error
}

func (s *hookedStore) AppendValue(dst, key []byte) ([]byte, error) {
	if err := s.beforeGet(key); err != nil {
		return dst, err
	}
	return s.Store.AppendValue(dst, key)
}

func TestFailedReadsLoseNothing(t *testing.T) {
	errFlaky, rng := errors.New("flaky device"), newRand(3)
	flaky := false
	store := &hookedStore{kvtest.New(), func([]byte) error {
		if flaky && rng.IntN(12) == 0 {
			return errFlaky
		}
		return nil
	}}
	h := history{fixture: newFixture(t, store, tinyTuning, 0), rng: rng, target: 2 * RecordSize}
	failures := 0
	for range scaled(600) {
		var next []byte
		flaky = true
		err := h.Update(h.batch, func(tx *Tx) (err error) {
			next, err = spacetest.ChangeAtRandom(rng, tx, bytes.Clone(h.model), h.target, &h.lastEnd)
			return err
		})
		if flaky = false; errors.Is(err, errFlaky) {
			failures++
		} else {
			h.must(err)
			h.model = next
		}
		h.expect(h.model)
	}
	if h.verify(); failures == 0 {
		t.Error("no read failed")
	}
}

func TestReadersRunInParallel(t *testing.T) {
	const readers = 4
	var allInside sync.WaitGroup
	store := &hookedStore{kvtest.New(), func(key []byte) error {
		if kind(key[len(testPrefix)]) == kindData {
			allInside.Done()
			allInside.Wait() // forever, if readers exclude each other
		}
		return nil
	}}
	f, data := newFixture(t, store, tinyTuning, 0), randomBytes(newRand(1), 8*RecordSize)
	f.write(data, 0)
	f.reopen(int64(len(data)))
	allInside.Add(readers)
	got := make([]byte, readers*RecordSize)
	var group errgroup.Group
	for i := range readers {
		group.Go(func() error {
			_, err := f.ReadAt(got[i*RecordSize:][:RecordSize], int64(i*RecordSize))
			return err
		})
	}
	if f.must(group.Wait()); !bytes.Equal(got, data[:len(got)]) {
		t.Error("wrong bytes")
	}
}

func TestReadersSeeWholeCommittedBatches(t *testing.T) {
	const block, blocks, failed = 512, 400, 0xFF
	store := kvtest.New()
	f := newFixture(t, store, tinyTuning, 0)
	f.writeExtents(bytes.Repeat([]byte{1}, block*blocks), block/2)
	var done atomic.Bool
	var group errgroup.Group
	for seed := range uint64(3) {
		group.Go(func() error {
			rng, got := newRand(seed), make([]byte, block)
			for !done.Load() {
				if _, err := f.ReadAt(got, block*rng.Int64N(blocks)); err != nil {
					return err
				}
				if got[0] == failed || bytes.Count(got, got[:1]) != block {
					return errors.New("read a torn or failed write")
				}
			}
			return nil
		})
	}
	rng := newRand(9)
	for i := range 400 {
		fill := byte(i % 200)
		if i%5 == 0 {
			fill = failed
			store.FailNextApply(device.ErrNoSpace)
		}
		err := f.Update(f.batch, func(tx *Tx) error {
			return errors.Join(tx.Insert(bytes.Repeat([]byte{fill}, block), block*rng.Int64N(blocks)),
				tx.Collapse(block*rng.Int64N(blocks), block))
		})
		if (err != nil) != (fill == failed) {
			t.Errorf("batch %d: %v", i, err)
		}
	}
	done.Store(true)
	f.must(group.Wait())
}
