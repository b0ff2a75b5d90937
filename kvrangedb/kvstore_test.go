package kvrangedb_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// transcript runs seeded random calls on a store, and returns all that they gave.
func transcript(t *testing.T, store kv.Store) (lines []string) {
	rng, b := rand.New(rand.NewPCG(1, 0)), store.NewBatch()
	key := func() []byte { return fmt.Appendf(nil, "%02d", rng.IntN(60)) }
	note := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	must := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	for step := range 500 {
		b.Reset()
		for range 4 {
			b.Put(key(), key()[:rng.IntN(3)], kv.PutOptions{Placement: kv.Placement(rng.IntN(3)), Tag: key()[:rng.IntN(3)]})
		}
		if b.Delete(key()); step%9 == 0 {
			start := key()
			b.DeleteRange(start, []byte{start[0] + 1})
		}
		must(store.Apply(b))

		value, err := store.AppendValue([]byte("before "), key())
		note("%d changes; get %q, absent %v", b.Len(), value, errors.Is(err, device.ErrNotFound))
		values, err := store.GetMany([][]byte{key(), key()})
		must(err)
		note("many %q, absent %v", values, values[0] == nil)

		into := [][]byte{[]byte("before "), make([]byte, 0, 8), nil}
		must(kv.AppendMany(store, into, [][]byte{key(), key(), key()}))
		note("appended %q, absent %v", into, []bool{into[0] == nil, into[1] == nil, into[2] == nil})

		lower := key()
		opts := kv.IterOptions{LowerBound: lower, UpperBound: []byte{lower[0] + 1}, KeysOnly: step%2 == 0, ScanLength: 3}
		it, err := store.NewIter(opts)
		must(err)
		for _, position := range []func() bool{it.First, it.Last, func() bool { return it.Seek(key()) }} {
			for ok := position(); ok; ok = it.Next() {
				if note("key %q, tag %q", it.Key(), it.Tag()); !opts.KeysOnly {
					value, err := it.Value()
					note("value %q, %v", value, err)
				}
			}
		}
		must(errors.Join(it.Err(), it.Close()))
	}
	if must(store.Sync()); store.Space().Used == 0 {
		t.Error("no space is used")
	}
	return lines
}

func TestStoresAgree(t *testing.T) {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	got, want := transcript(t, kvdb.New(db)), transcript(t, kvtest.New())
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("result %d: kvdb gave %s, and kvtest %s", i, got[i], want[i])
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("%d results against %d", len(got), len(want))
	}
}
