package memtable

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

// payloads is the live keys.
type payloads map[string]string

func (p payloads) deleteRange(r index.Range) {
	maps.DeleteFunc(p, func(key, _ string) bool { return r.Contains([]byte(key)) })
}

func (p payloads) cursor() index.Cursor {
	var entries []index.Entry
	for _, key := range slices.Sorted(maps.Keys(p)) {
		entries = append(entries, index.Entry{Key: []byte(key), Payload: []byte(p[key])})
	}
	return index.NewSliceCursor(entries)
}

func put(t *Table, key []byte, payload string, flags index.Flags) {
	t.Add(Hash(key), &index.Entry{Key: key, Payload: []byte(payload), Flags: flags})
}

// walk lists the live entries that c meets.
func walk(c index.Cursor, from []byte, dir index.Direction) (met []string) {
	for e := c.Seek(from, dir); e != nil; e = c.Step() {
		if e.Flags&index.Deleted == 0 {
			met = append(met, string(e.Key)+"="+string(e.Payload))
		}
	}
	return met
}

// write makes a random commit, and returns how many entries with a payload it has.
func write(g *testgen.Gen, t *Table, want payloads) (puts int) {
	for range 1 + g.IntN(40) {
		switch key, n := g.Key(), g.IntN(50); {
		case n == 0:
			start, end := g.Range()
			t.DeleteRange(index.Range{Start: start, End: end})
			want.deleteRange(index.Range{Start: start, End: end})
		case n < 10:
			put(t, key, "", index.Deleted)
			delete(want, string(key))
		default:
			want[string(key)] = strconv.Itoa(g.Int())
			put(t, key, want[string(key)], 0)
			puts++
		}
	}
	t.Publish()
	return puts
}

func TestViewsAgreeWithASortedMap(t *testing.T) {
	type moment struct {
		snapshots []Snapshot
		want      payloads
	}
	g, indexed := testgen.New(1, 1000, 0), payloads{}
	for range 300 {
		indexed[string(g.Key())] = "in the index"
	}
	want := maps.Clone(indexed)
	var sealed []Snapshot
	var moments []moment
	var overlay Overlay
	for range 3 {
		table := New(1<<20, 1<<12)
		for range 80 {
			write(g, table, want)
			moments = append(moments, moment{append([]Snapshot{table.Snapshot()}, sealed...), maps.Clone(want)})
			m := moments[len(moments)-1-g.IntN(2)*g.IntN(len(moments))]
			c, from := overlay.Open(m.snapshots, indexed.cursor()), g.Bound()
			for _, dir := range []index.Direction{index.Forward, index.Backward} {
				if got, want := walk(c, from, dir), walk(m.want.cursor(), from, dir); !slices.Equal(got, want) {
					t.Fatalf("from %q in direction %d: got %q, want %q", from, dir, got, want)
				}
			}
			for range 20 {
				key := g.Key()
				e := index.Entry{Payload: []byte(indexed[string(key)])}
				for _, v := range m.snapshots {
					if v.Get(Hash(key), key, &e) {
						break
					}
				}
				if string(e.Payload) != m.want[string(key)] {
					t.Fatalf("key %q is %+v, want %q", key, e, m.want[string(key)])
				}
			}
		}
		sealed = slices.Insert(sealed, 0, table.Snapshot())
	}
}

func TestSurvivorsAndRangesMakeTheSameIndex(t *testing.T) {
	g, indexed := testgen.New(2, 1000, 0), payloads{}
	for range 10 {
		table, want, unaccounted := New(1<<20, 1<<12), maps.Clone(indexed), 0
		for range 50 {
			unaccounted += write(g, table, want)
		}
		for _, r := range table.Snapshot().Ranges() {
			indexed.deleteRange(r)
		}
		account := func(e *index.Entry) { unaccounted -= min(1, len(e.Payload)) }
		var last []byte
		for e := range table.Survivors(new(SortSpace), account) {
			if account(&e); bytes.Compare(last, e.Key) >= 0 {
				t.Fatalf("%q follows %q", e.Key, last)
			}
			if last, indexed[string(e.Key)] = e.Key, string(e.Payload); e.Flags&index.Deleted != 0 {
				delete(indexed, string(e.Key))
			}
		}
		if !maps.Equal(indexed, want) || unaccounted != 0 {
			t.Fatalf("the index has %d keys, want %d; %d entries were neither kept nor dropped", len(indexed), len(want), unaccounted)
		}
	}
}

func TestSurvivorsInheritAHome(t *testing.T) {
	table := New(1<<10, 16)
	for _, key := range []string{"overwritten", "deleted", "in a range"} {
		put(table, []byte(key), "", index.Direct)
	}
	put(table, []byte("in a range, with no home"), "", 0)
	put(table, []byte("overwritten"), "", 0)
	put(table, []byte("deleted"), "", index.Deleted)
	table.DeleteRange(index.Range{Start: []byte("i"), End: []byte("j")})
	table.Publish()
	got := map[string]index.Flags{}
	for e := range table.Survivors(new(SortSpace), func(*index.Entry) {}) {
		got[string(e.Key)] = e.Flags
	}
	const tombstone = index.Deleted | index.Stale
	if !maps.Equal(got, map[string]index.Flags{"overwritten": index.Stale, "deleted": tombstone, "in a range": tombstone}) {
		t.Errorf("got %v", got)
	}
}

func TestTableTakesExactlyWhatFits(t *testing.T) {
	const entries, size = 6, headerSize + 2
	table := New(entries*size, entries)
	n := 0
	for ; table.Fits(size, 1); n++ {
		put(table, []byte{byte(n)}, "p", 0)
	}
	table.Publish()
	absent := []byte("absent")
	if n != entries || table.Fill() != 1 || table.Used() != entries*size || table.Snapshot().Get(Hash(absent), absent, new(index.Entry)) {
		t.Errorf("it took %d entries, and is %v full", n, table.Fill())
	}
}

// Each commit deletes all, and then writes its number to a few keys.
func TestReadersSeeWholeCommits(t *testing.T) {
	const commits, keys = 3000, 4
	table := New(1<<20, commits*(keys+1))
	var group sync.WaitGroup
	for range 3 {
		group.Go(func() {
			var overlay Overlay
			for last := 0; last < commits; {
				met := walk(overlay.Open([]Snapshot{table.Snapshot()}, payloads{}.cursor()), nil, index.Forward)
				if len(met) == 0 && last == 0 {
					continue
				}
				var first, n int
				if len(met) == keys {
					_, _ = fmt.Sscanf(met[0], "%d=%d", &first, &n) // a failure leaves n at 0
				}
				if n < max(1, last) || met[keys-1] != fmt.Sprintf("%05d=%d", first+keys-1, n) {
					t.Errorf("after commit %d a reader sees %q", last, met)
					return
				}
				last = n
			}
		})
	}
	for n := 1; n <= commits; n++ {
		table.DeleteRange(index.Range{})
		for i := range keys {
			put(table, fmt.Appendf(nil, "%05d", n%50+i), strconv.Itoa(n), 0)
		}
		table.Publish()
	}
	group.Wait()
}

func TestMemoryFollowsTheContents(t *testing.T) {
	const size, entries = 16 << 20, 300_000
	table := New(size, entries)
	var snapshots []Snapshot
	for i := range 20_000 {
		put(table, fmt.Append(nil, "key", i), "p", 0)
		if table.Publish(); i%1000 == 0 {
			snapshots = append(snapshots, table.Snapshot())
		}
		if limit := 8<<10 + growth*(i+1)*size/entries*3/2; table.Memory() > limit {
			t.Fatalf("%d entries of %d bytes take %d", i+1, table.Used(), table.Memory())
		}
	}
	for n, s := range snapshots {
		for i, want := range map[int]bool{0: true, 1000 * n: true, 1000*n + 1: false} {
			if key := fmt.Append(nil, "key", i); s.Get(Hash(key), key, new(index.Entry)) != want {
				t.Errorf("snapshot %d is wrong about key %d", n, i)
			}
		}
	}
}

func TestAnOldVersionIsFoundInFewSteps(t *testing.T) {
	const versions = 300_000
	table, key := New(32<<20, versions), []byte("key")
	snapshots := map[int]Snapshot{}
	for i := range versions {
		put(table, key, strconv.Itoa(i), 0)
		if table.Publish(); i%997 == 0 {
			snapshots[i] = table.Snapshot()
		}
	}
	stored, digits := table.storage.Load(), bits.Len(versions)
	for i, s := range snapshots {
		steps := 0
		for _, at := stored.find(Hash(key), key); at >= s.end; steps++ {
			at = stored.stepBack(s.end, at)
		}
		var e index.Entry
		if !s.Get(Hash(key), key, &e) || string(e.Payload) != strconv.Itoa(i) || steps > 3*digits {
			t.Fatalf("version %d reads as %q, in %d steps", i, e.Payload, steps)
		}
	}
}

func TestARangeDeleteLeavesOrderToItsReaders(t *testing.T) {
	const deletes = 5000
	table := New(4<<20, deletes+1)
	var start, end [4]byte
	var snapshots []Snapshot
	allocations := testing.AllocsPerRun(deletes, func() {
		binary.BigEndian.PutUint32(start[:], uint32(2*len(snapshots)))
		binary.BigEndian.PutUint32(end[:], uint32(2*len(snapshots)+1))
		table.DeleteRange(index.Range{Start: start[:], End: end[:]})
		table.Publish()
		snapshots = append(snapshots, table.Snapshot())
	})
	if allocations > 3 {
		t.Errorf("a range delete takes %v allocations", allocations)
	}
	for _, i := range []int{3000, 10, deletes, 2999, 0} {
		if got := len(snapshots[i].Ranges()); got != i+1 {
			t.Errorf("snapshot %d has %d ranges", i, got)
		}
	}
}
