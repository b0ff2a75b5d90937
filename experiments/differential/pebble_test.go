package differential

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Pebble takes neither an empty key nor an open range. No generated key lies outside these two.
var lowest, highest = []byte{0}, bytes.Repeat([]byte{0xFF}, 64)

func orElse(key, other []byte) []byte {
	if key == nil {
		return other
	}
	return key
}

type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}

type history struct {
	*testing.T
	*testgen.Gen
	ours   *kvrangedb.DB
	theirs *pebble.DB
	step   int
}

func (h *history) must(errs ...error) {
	h.Helper()
	if err := errors.Join(errs...); err != nil {
		h.Fatalf("step %d: %v", h.step, err)
	}
}

func TestHistoriesAgreeWithPebble(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := &history{T: t, Gen: testgen.New(seed, 2000, 4096)}
			var err error
			h.ours, err = kvrangedb.Open("mem:", &kvrangedb.Options{MemtableSize: 8 << 10})
			h.must(err)
			defer h.ours.Close()
			h.theirs, err = pebble.Open("", &pebble.Options{FS: vfs.NewMem(), Logger: quiet{pebble.DefaultLogger}})
			h.must(err)
			defer h.theirs.Close()
			for range 10 {
				h.round()
				h.must(h.ours.Compact(t.Context()))
			}
		})
	}
}

// round changes both stores, and reads them both as they are and as they were when it began.
func (h *history) round() {
	oursThen, err := h.ours.NewSnapshot()
	h.must(err)
	defer oursThen.Close()
	theirsThen := h.theirs.NewSnapshot()
	defer theirsThen.Close()
	for range 400 {
		h.step++
		switch n := h.IntN(20); {
		case n < 9:
			h.write()
		case n < 10:
			h.transact()
		case n < 17:
			h.read(h.ours, h.theirs)
		default:
			h.read(oursThen, theirsThen)
		}
	}
}

func (h *history) write() {
	var ours kvrangedb.Batch
	theirs := h.theirs.NewBatch()
	for range 1 + h.IntN(10) {
		switch key, n := h.Key(), h.IntN(200); {
		case n == 0:
			start, end := h.Range()
			ours.DeleteRange(start, end)
			start, end = orElse(start, lowest), orElse(end, highest)
			if bytes.Compare(start, end) < 0 {
				h.must(theirs.DeleteRange(start, end, nil))
			}
		case n < 50:
			ours.Delete(key)
			h.must(theirs.Delete(key, nil))
		default:
			value := h.Value()
			ours.Put(key, value)
			h.must(theirs.Set(key, value, nil))
		}
	}
	h.must(h.ours.Apply(&ours), theirs.Commit(pebble.NoSync))
}

func (h *history) transact() {
	theirs := h.theirs.NewIndexedBatch()
	h.must(h.ours.Update(func(tx *kvrangedb.Tx) error {
		for range 1 + h.IntN(6) {
			put, value, deleted := h.Key(), h.Value(), h.Key()
			h.must(tx.Put(put, value), theirs.Set(put, value, nil), tx.Delete(deleted), theirs.Delete(deleted, nil))
			h.read(tx, theirs)
		}
		return theirs.Commit(pebble.NoSync)
	}))
}

func (h *history) read(ours kvrangedb.Reader, theirs pebble.Reader) {
	key := h.Key()
	got, err := ours.Get(key)
	want, loan, wantErr := theirs.Get(key)
	if !errors.Is(err, kvrangedb.ErrNotFound) || !errors.Is(wantErr, pebble.ErrNotFound) {
		h.must(err, wantErr)
		if !bytes.Equal(got, want) {
			h.Fatalf("step %d: %q is %.40q, want %.40q", h.step, key, got, want)
		}
		h.must(loan.Close())
	}
	h.scan(ours, theirs)
}

func (h *history) scan(ours kvrangedb.Reader, theirs pebble.Reader) {
	lower, upper := h.Bound(), h.Bound()
	if upper != nil && bytes.Compare(lower, upper) > 0 {
		lower, upper = upper, lower
	}
	a, err := ours.NewIter(&kvrangedb.IterOptions{LowerBound: lower, UpperBound: upper})
	h.must(err)
	defer a.Close()
	b, err := theirs.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	h.must(err)
	defer b.Close()
	valid := false
	for range 20 {
		const steps, moves = 12, 16
		var got bool
		key, move := h.Key(), h.IntN(moves)
		if !valid {
			move = steps + h.IntN(moves-steps)
		}
		switch {
		case move < steps/2:
			got, valid = a.Next(), b.Next()
		case move < steps:
			got, valid = a.Prev(), b.Prev()
		case move == steps:
			got, valid = a.First(), b.First()
		case move == steps+1:
			got, valid = a.Last(), b.Last()
		case move == steps+2:
			got, valid = a.Seek(key), b.SeekGE(key)
		default:
			got, valid = a.SeekLT(key), b.SeekLT(key)
		}
		h.must(a.Err(), b.Error())
		if got != valid {
			h.Fatalf("step %d: move %d in [%q, %q) gives %v, want %v", h.step, move, lower, upper, got, valid)
		}
		if !valid {
			continue
		}
		value, err := a.Value()
		h.must(err)
		if !bytes.Equal(a.Key(), b.Key()) || !bytes.Equal(value, b.Value()) {
			h.Fatalf("step %d: move %d reaches %q with %.40q, want %q with %.40q", h.step, move, a.Key(), value, b.Key(), b.Value())
		}
	}
}
