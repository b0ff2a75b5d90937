package lsm

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/rangefilter"
)

// modelled is an index on a device in memory, beside a map of its live entries. It deletes the objects that an edit
// calls obsolete, so one that is still needed is missed.
type modelled struct {
	testing.TB
	*Version
	dev       *simkv.Device
	directory Directory
	live      map[string]Entry
	// The entries with a payload that were added, less those that edits dropped.
	undropped int
}

func newModelled(t testing.TB, config Config) *modelled {
	t.Helper()
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	config.Objects = record.NewObjects(dev, 1<<20, record.ID{Kind: record.Object, Epoch: 1})
	config.LoadParallelism, config.Wake, config.Weigh = 1, func() {}, func(*Entry) int64 { return 1 }
	return &modelled{TB: t, Version: New(config).Empty(), dev: dev, live: map[string]Entry{}}
}

func tinyConfig() Config {
	return Config{
		CacheSize: 2 << 10, BlockSize: 256, PartitionKeys: 512, PartitionBytes: 16 << 10, KeptBytes: 512, RewriteBytes: 8 << 10,
		Filter: new(rangefilter.Options),
	}
}

func (m *modelled) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func (m *modelled) discard(refs []record.Ref) {
	for _, ref := range refs {
		m.must(m.dev.Delete(ref.ID().Key()))
	}
}

func (m *modelled) change(do func(*Edit) error) {
	m.Helper()
	e := m.Edit(func(e *Entry) { m.undropped -= min(1, len(e.Payload)) })
	m.must(do(e))
	v, obsolete, err := e.Finish()
	m.must(err)
	m.Version = v
	m.discard(obsolete)
}

func (m *modelled) add(batch map[string]Entry, ranges ...Range) {
	m.Helper()
	maps.DeleteFunc(m.live, func(_ string, e Entry) bool {
		return slices.ContainsFunc(ranges, func(r Range) bool { return r.Contains(e.Key) })
	})
	for key, e := range batch {
		if m.live[key] = e; e.Flags&Deleted != 0 {
			delete(m.live, key)
		}
		m.undropped += min(1, len(e.Payload))
	}
	m.change(func(e *Edit) error { return e.Add(slices.Values(inOrder(batch)), ranges) })
}

func inOrder(entries map[string]Entry) []Entry {
	return slices.SortedFunc(maps.Values(entries), func(a, b Entry) int { return bytes.Compare(a.Key, b.Key) })
}

// numbered returns entries for the keys from first up to end, a stride apart.
func numbered(first, end, stride int) map[string]Entry {
	batch := map[string]Entry{}
	for i := first; i < end; i += stride {
		key := fmt.Sprintf("%08d", i)
		batch[key] = Entry{Key: []byte(key), Payload: []byte("payload")}
	}
	return batch
}

func (m *modelled) compact(urge Urge) {
	m.Helper()
	for round := 0; m.NeedsCompaction(urge); round++ {
		if m.change(func(e *Edit) error { return e.Compact(urge) }); round > 1000 {
			m.Fatal("compaction does not end")
		}
	}
}

// reload saves the index, and goes on with what a new one loads.
func (m *modelled) reload() {
	m.Helper()
	directory, obsolete := m.Save(m.directory)
	m.must(m.index.Objects.Wait())
	m.discard(obsolete)
	v, directory, err := New(m.index.Config).Load(directory.Pages(), LoadOptions{})
	m.must(err)
	v.compactions = m.compactions
	m.Version, m.directory = v, directory
}

func sameEntry(a, b Entry) bool {
	return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Payload, b.Payload) && (a.Flags^b.Flags)&^Stale == 0
}

// walk returns the live entries within r, in key order whichever way they were met.
func (m *modelled) walk(r Range, dir Direction) (entries []Entry) {
	var s Scanner
	s.Open(m.Version, r, new(Tally))
	from := r.Start
	if dir == Backward {
		from = r.End
	}
	for e := s.Seek(from, dir); e != nil && r.Contains(e.Key); e = s.Step() {
		if e.Flags&Deleted == 0 {
			entries = append(entries, *e)
		}
	}
	if m.must(s.Err()); dir == Backward {
		slices.Reverse(entries)
	}
	return entries
}

func (m *modelled) checkRange(r Range) {
	m.Helper()
	within := maps.Clone(m.live)
	maps.DeleteFunc(within, func(_ string, e Entry) bool { return !r.Contains(e.Key) })
	want := inOrder(within)
	for _, dir := range []Direction{Forward, Backward} {
		if got := m.walk(r, dir); !slices.EqualFunc(got, want, sameEntry) {
			m.Fatalf("%q in direction %d has %d entries, want %d", r, dir, len(got), len(want))
		}
	}
}

func (m *modelled) checkKey(key []byte) {
	m.Helper()
	want, isLive := m.live[string(key)]
	var got Entry
	found, err := m.Get(key, &got, new(Tally))
	if m.must(err); isLive != (found && got.Flags&Deleted == 0) || isLive && !sameEntry(got, want) {
		m.Fatalf("key %q is %+v (found: %v), want %+v", key, got, found, want)
	}
	verdict, err := m.Find(key, new(Entry), new(Tally))
	if m.must(err); found && verdict != Found && (verdict != AskHome || got.Flags&Direct == 0) {
		m.Fatalf("key %q is %+v, and the verdict is %d", key, got, verdict)
	}
}

// checkWhole also wants every entry accounted for, and no object on the device but those in use.
func (m *modelled) checkWhole() {
	m.Helper()
	m.checkRange(Range{})
	present := 0
	m.must(m.Check(func(e *Entry) error {
		present += min(1, len(e.Payload))
		return nil
	}, func(d Damage) { m.Fatal(d) }))
	inUse := len(slices.Collect(m.Objects())) + len(m.directory.pages)
	if stored := len(m.dev.Keys()); present != m.undropped || stored != inUse {
		m.Fatalf("it has %d entries of %d that were not dropped, and uses %d objects of %d", present, m.undropped, inUse, stored)
	}
}

// settleAll does what write-back does to the index.
func (m *modelled) settleAll() {
	for _, b := range slices.Collect(m.Backlogs()) {
		var s Scanner
		var entries []Entry
		s.Open(m.Version, b.Range, nil)
		for e := s.Seek(b.Start, Forward); e != nil && b.Contains(e.Key); e = s.Step() {
			if e.Flags&Stale != 0 {
				entries = append(entries, Entry{e.Key, e.Payload, e.Flags &^ Stale})
				m.undropped += min(1, len(e.Payload))
			}
		}
		if m.must(s.Err()); len(entries) != b.Stale {
			m.Fatalf("a backlog of %d has %d entries", b.Stale, len(entries))
		}
		m.change(func(e *Edit) error { return e.Settle(entries) })
	}
}

func TestAgreesWithASortedMap(t *testing.T) {
	rounds := 400
	if testing.Short() {
		rounds = 100
	}
	for urge := Routine; urge <= Rewrite; urge++ {
		t.Run(fmt.Sprint("urge ", urge), func(t *testing.T) {
			config := tinyConfig()
			if urge%2 == 1 {
				config.Filter = nil
			}
			m, g := newModelled(t, config), testgen.New(uint64(urge), 6000, 0)
			for round := range rounds {
				batch := map[string]Entry{}
				for range 1 + g.IntN([]int{3, 40, 300}[g.IntN(3)]) {
					e := Entry{Key: g.Key(), Flags: []Flags{0, 0, Direct, Stale, Deleted}[g.IntN(5)]}
					if e.Flags != Deleted {
						e.Payload = fmt.Append(nil, round)
					}
					batch[string(e.Key)] = e
				}
				var ranges []Range
				if start, end := g.Range(); round%50 == 49 {
					ranges = []Range{{End: []byte("q")}}
				} else if r := (Range{start, end}); g.IntN(4) == 0 && !r.Empty() {
					ranges = []Range{r}
				}
				switch m.add(batch, ranges...); g.IntN(12) {
				case 0:
					m.reload()
				case 1, 2, 3:
					m.compact(urge)
					m.settleAll()
					m.checkWhole()
				}
				for range 10 {
					m.checkKey(g.Key())
				}
				if start, end := g.Range(); !(Range{start, end}).Empty() {
					m.checkRange(Range{start, end})
				}
			}
			if c := m.compactions; min(c.Abort, c.Minor, c.Fold, c.Major, c.Split, c.Merge) == 0 && !testing.Short() {
				t.Errorf("a kind of compaction is missing: %+v", c)
			}
		})
	}
}
