package memtable

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

// payloads is the live keys.
type payloads map[string]string

func (p payloads) deleteRange(r lsm.Range) {
	maps.DeleteFunc(p, func(key, _ string) bool { return r.Contains([]byte(key)) })
}

func (p payloads) cursor() lsm.Cursor {
	var entries []lsm.Entry
	for _, key := range slices.Sorted(maps.Keys(p)) {
		entries = append(entries, lsm.Entry{Key: []byte(key), Payload: []byte(p[key])})
	}
	return lsm.NewSliceCursor(entries)
}

func put(t *Table, key []byte, payload string, flags lsm.Flags) {
	t.Add(Hash(key), &lsm.Entry{Key: key, Payload: []byte(payload), Flags: flags})
}

// walk lists the live entries that c meets.
func walk(c lsm.Cursor, from []byte, dir lsm.Direction) (met []string) {
	for e := c.Seek(from, dir); e != nil; e = c.Step() {
		if e.Flags&lsm.Deleted == 0 {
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
			t.DeleteRange(lsm.Range{Start: start, End: end})
			want.deleteRange(lsm.Range{Start: start, End: end})
		case n < 10:
			put(t, key, "", lsm.Deleted)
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
		views []View
		want  payloads
	}
	g, index := testgen.New(1, 1000, 0), payloads{}
	for range 300 {
		index[string(g.Key())] = "in the index"
	}
	want := maps.Clone(index)
	var sealed []View
	var moments []moment
	var overlay Overlay
	for range 3 {
		table := New(1<<20, 1<<12)
		for range 80 {
			write(g, table, want)
			moments = append(moments, moment{append([]View{table.View()}, sealed...), maps.Clone(want)})
			m := moments[len(moments)-1-g.IntN(2)*g.IntN(len(moments))]
			c, from := overlay.Open(m.views, index.cursor()), g.Bound()
			for _, dir := range []lsm.Direction{lsm.Forward, lsm.Backward} {
				if got, want := walk(c, from, dir), walk(m.want.cursor(), from, dir); !slices.Equal(got, want) {
					t.Fatalf("from %q in direction %d: got %q, want %q", from, dir, got, want)
				}
			}
			for range 20 {
				key := g.Key()
				e := lsm.Entry{Payload: []byte(index[string(key)])}
				for _, v := range m.views {
					if v.Get(Hash(key), key, &e) {
						break
					}
				}
				if string(e.Payload) != m.want[string(key)] {
					t.Fatalf("key %q is %+v, want %q", key, e, m.want[string(key)])
				}
			}
		}
		sealed = slices.Insert(sealed, 0, table.View())
	}
}

func TestSurvivorsAndRangesMakeTheSameIndex(t *testing.T) {
	g, index := testgen.New(2, 1000, 0), payloads{}
	for range 10 {
		table, want, unaccounted := New(1<<20, 1<<12), maps.Clone(index), 0
		for range 50 {
			unaccounted += write(g, table, want)
		}
		for _, r := range table.View().Ranges() {
			index.deleteRange(r)
		}
		account := func(e *lsm.Entry) { unaccounted -= min(1, len(e.Payload)) }
		var last []byte
		for e := range table.Survivors(new(SortSpace), account) {
			if account(&e); bytes.Compare(last, e.Key) >= 0 {
				t.Fatalf("%q follows %q", e.Key, last)
			}
			if last, index[string(e.Key)] = e.Key, string(e.Payload); e.Flags&lsm.Deleted != 0 {
				delete(index, string(e.Key))
			}
		}
		if !maps.Equal(index, want) || unaccounted != 0 {
			t.Fatalf("the index has %d keys, want %d; %d entries were neither kept nor dropped", len(index), len(want), unaccounted)
		}
	}
}

func TestSurvivorsInheritAHome(t *testing.T) {
	table := New(1<<10, 16)
	for _, key := range []string{"overwritten", "deleted", "in a range"} {
		put(table, []byte(key), "", lsm.Direct)
	}
	put(table, []byte("in a range, with no home"), "", 0)
	put(table, []byte("overwritten"), "", 0)
	put(table, []byte("deleted"), "", lsm.Deleted)
	table.DeleteRange(lsm.Range{Start: []byte("i"), End: []byte("j")})
	table.Publish()
	got := map[string]lsm.Flags{}
	for e := range table.Survivors(new(SortSpace), func(*lsm.Entry) {}) {
		got[string(e.Key)] = e.Flags
	}
	const tombstone = lsm.Deleted | lsm.Stale
	if !maps.Equal(got, map[string]lsm.Flags{"overwritten": lsm.Stale, "deleted": tombstone, "in a range": tombstone}) {
		t.Errorf("got %v", got)
	}
}

func TestTableTakesExactlyWhatFits(t *testing.T) {
	const entries, size = 6, EntryOverhead + 2
	table := New(entries*size, entries)
	n := 0
	for ; table.Fits(size, 1); n++ {
		put(table, []byte{byte(n)}, "p", 0)
	}
	table.Publish()
	absent := []byte("absent")
	if n != entries || table.Fill() != 1 || table.Used() != entries*size || table.View().Get(Hash(absent), absent, new(lsm.Entry)) {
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
				met := walk(overlay.Open([]View{table.View()}, payloads{}.cursor()), nil, lsm.Forward)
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
		table.DeleteRange(lsm.Range{})
		for i := range keys {
			put(table, fmt.Appendf(nil, "%05d", n%50+i), strconv.Itoa(n), 0)
		}
		table.Publish()
	}
	group.Wait()
}
