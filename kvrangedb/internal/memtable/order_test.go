package memtable

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/kvrangedb/kvr/internal/index"
)

// keyShapes are keys that are hard on one or another way to sort.
var keyShapes = map[string]func(r *rand.Rand, i int) []byte{
	"random":     func(r *rand.Rand, _ int) []byte { return binary.BigEndian.AppendUint64(nil, r.Uint64()) },
	"ascending":  func(_ *rand.Rand, i int) []byte { return fmt.Appendf(nil, "key-%012d", i) },
	"descending": func(_ *rand.Rand, i int) []byte { return fmt.Appendf(nil, "key-%012d", 1<<30-i) },
	"one prefix": func(r *rand.Rand, _ int) []byte { return fmt.Append(nil, "tenant/0000042/objects/", r.IntN(1e6)) },
	"few keys":   func(r *rand.Rand, _ int) []byte { return fmt.Append(nil, "a counter with a long name ", r.IntN(5)) },
	"zeros":      func(r *rand.Rand, _ int) []byte { return append(make([]byte, r.IntN(40)), byte(r.IntN(3))) },
	"nested": func(r *rand.Rand, _ int) []byte {
		return fmt.Append(nil, r.IntN(3), strings.Repeat("/", 300*r.IntN(2)), r.IntN(3), "/a long name/", r.IntN(1000))
	},
}

func TestOrderHoldsForAllShapesOfKeys(t *testing.T) {
	for name, shape := range keyShapes {
		t.Run(name, func(t *testing.T) {
			r, table, want := rand.New(rand.NewPCG(1, 2)), New(8<<20, 1<<20), payloads{}
			var overlay Overlay
			agree := func(s Snapshot, want payloads) {
				c, model, from := overlay.Open([]Snapshot{s}, payloads{}.cursor()), want.cursor(), shape(r, r.IntN(len(want)))
				from = from[:1+r.IntN(len(from))]
				for _, dir := range []index.Direction{index.Forward, index.Backward} {
					if !slices.Equal(walk(c, from, dir), walk(model, from, dir)) {
						t.Fatalf("with %d keys, a scan from %q in direction %d is wrong", len(want), from, dir)
					}
				}
			}
			var early Snapshot
			var wantEarly payloads
			for i, nextScan := 0, 0; table.Used() < 5*chunkSize; i++ {
				key := shape(r, i)
				want[string(key)] = strconv.Itoa(i)
				put(table, key, want[string(key)], 0)
				table.Publish()
				if i == nextScan {
					early, wantEarly, nextScan = table.Snapshot(), maps.Clone(want), 1+3*i
					agree(early, wantEarly)
				} else if i%7 == 0 && table.Used() > 4*chunkSize {
					table.orderFor(table.Snapshot().end)
				}
			}
			agree(table.Snapshot(), want)
			var last []byte
			for e := range table.Survivors(new(SortSpace), func(*index.Entry) {}) {
				if bytes.Compare(last, e.Key) >= 0 || want[string(e.Key)] != string(e.Payload) {
					t.Fatalf("%q=%s follows %q", e.Key, e.Payload, last)
				}
				last = e.Key
			}
			agree(table.Snapshot(), want)
			agree(early, wantEarly)
		})
	}
}

func TestAFirstScanSortsAtMostAChunk(t *testing.T) {
	for name, commitSize := range map[string]int{"single puts": 1, "one batch": 150_000} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, table := rand.New(rand.NewPCG(1, 2)), New(16<<20, 1<<20)
				for i := 1; i <= 150_000; i++ {
					put(table, keyShapes["one prefix"](r, i), "a pointer", 0)
					if i%commitSize == 0 {
						table.Publish()
					}
					if i%5000 == 0 {
						synctest.Wait()
					}
				}
				end := table.Snapshot().end
				before := table.order.Load()
				first := table.orderFor(end)
				if end-before.end > chunkSize || len(first.long) != len(before.long) || before.unmerged < 10 {
					t.Errorf("the scan sorts %d bytes, and makes %d runs of %d", end-before.end, len(first.long), len(before.long))
				}
				synctest.Wait()
				if later := table.orderFor(end); len(later.long) != 1 || len(later.short) > 1 {
					t.Errorf("later scans look in %d long and %d short runs", len(later.long), len(later.short))
				}
			})
		})
	}
}

func TestALargeTableThatNobodyScansHasFewRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, key := New(64<<20, 1<<20), make([]byte, 16<<10)
		for i := 0; table.Used() < (maxUnmerged+10)*chunkSize; i++ {
			binary.LittleEndian.PutUint64(key, uint64(i))
			put(table, key, "", 0)
			table.Publish()
			synctest.Wait()
		}
		if runs := len(table.order.Load().long); runs > 11 {
			t.Errorf("it has %d runs", runs)
		}
	})
}

func TestARecycledTableIsNotSorted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := New(1<<10, 10)
		put(table, []byte("key"), "", 0)
		table.Publish()
		table.Recycle()
		table.chunkWritten(table.used)
		synctest.Wait()
		if runs := len(table.order.Load().long); runs != 0 {
			t.Errorf("it has %d runs", runs)
		}
	})
}
