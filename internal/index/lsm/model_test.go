package lsm

import (
	"bytes"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/rangefilter"
)

// modelled is an index on a device in memory, beside a map of its live entries. It deletes the objects that an edit
// calls obsolete, so one that is still needed is missed.
type modelled struct {
	testing.TB
	*Version
	dev       *simkv.Device
	repairs   *record.Repairs
	directory index.Directory
	live      map[string]index.Entry
	// The entries with a payload that were added, less those that edits dropped.
	undropped int
	// The keys that may have a home.
	homes map[string]bool
}

func newModelled(t testing.TB, config Config) *modelled {
	t.Helper()
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	config.Objects = record.NewObjects(dev, 1<<20, record.ID{Kind: record.Object, Epoch: 1})
	repairs := record.NewRepairs(dev, false, slog.New(slog.DiscardHandler))
	config.Objects.Heal(repairs)
	config.LoadParallelism, config.Wake, config.Weigh = 1, func() {}, func(*index.Entry) int64 { return 1 }
	return &modelled{
		TB: t, Version: New(config).Empty().(*Version), dev: dev, repairs: repairs,
		directory: directory{}, live: map[string]index.Entry{}, homes: map[string]bool{},
	}
}

func tinyConfig() Config {
	sizes := &index.Sizes{Block: 256, PartitionKeys: 512, PartitionBytes: 16 << 10, Kept: 512, Rewrite: 8 << 10}
	return Config{
		CacheSize: 2 << 10, Sizes: func() *index.Sizes { return sizes },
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
	for _, id := range m.records(refs...) {
		m.must(m.dev.Delete(id.Key()))
	}
}

// records returns the records of every copy of some objects.
func (m *modelled) records(refs ...record.Ref) (ids []record.ID) {
	for _, extent := range m.index.Objects.Extents(refs...) {
		for i := range uint64(extent.Count) {
			ids = append(ids, extent.First.Plus(i))
		}
	}
	return ids
}

func (m *modelled) recordsInUse() []record.ID {
	return m.records(slices.AppendSeq(m.directory.Pages(), m.Objects())...)
}

func (m *modelled) change(do func(index.Edit) error) {
	m.Helper()
	e := m.Edit(func(e *index.Entry) { m.undropped -= min(1, len(e.Payload)) })
	m.must(do(e))
	v, obsolete, err := e.Finish()
	m.must(err)
	m.Version = v.(*Version)
	m.discard(obsolete)
	if e.Uncounted() {
		m.recount()
	}
}

func (m *modelled) recount() {
	m.Helper()
	present := 0
	for from := []byte{}; from != nil; {
		var err error
		from, err = m.SomeEntries(from, func(e *index.Entry) { present += min(1, len(e.Payload)) })
		m.must(err)
	}
	if present > m.undropped {
		m.Fatalf("it has %d entries, and only %d were not dropped", present, m.undropped)
	}
	m.undropped = present
}

func (m *modelled) add(batch map[string]index.Entry, ranges ...index.Range) {
	m.Helper()
	maps.DeleteFunc(m.live, func(_ string, e index.Entry) bool {
		return slices.ContainsFunc(ranges, func(r index.Range) bool { return r.Contains(e.Key) })
	})
	for key, e := range batch {
		if m.live[key] = e; e.Flags&index.Deleted != 0 {
			delete(m.live, key)
		}
		m.undropped += min(1, len(e.Payload))
		if e.Flags&(index.Direct|index.Stale) != 0 {
			m.homes[key] = true
		}
	}
	m.change(func(e index.Edit) error { return e.Add(slices.Values(inOrder(batch)), ranges) })
}

func inOrder(entries map[string]index.Entry) []index.Entry {
	return slices.SortedFunc(maps.Values(entries), func(a, b index.Entry) int { return bytes.Compare(a.Key, b.Key) })
}

// numbered returns entries for the keys from first up to end, a stride apart.
func numbered(first, end, stride int) map[string]index.Entry {
	batch := map[string]index.Entry{}
	for i := first; i < end; i += stride {
		key := fmt.Sprintf("%08d", i)
		batch[key] = index.Entry{Key: []byte(key), Payload: []byte("payload")}
	}
	return batch
}

func (m *modelled) expand() {
	m.Helper()
	for round := 0; m.NeedsExpansion(); round++ {
		if m.change(index.Edit.Expand); round > 1000 {
			m.Fatal("expansion does not end")
		}
	}
}

func (m *modelled) compact(urge index.Urge) {
	m.Helper()
	for round := 0; m.NeedsCompaction(urge); round++ {
		if m.change(func(e index.Edit) error { return e.Compact(urge) }); round > 1000 {
			m.Fatal("compaction does not end")
		}
	}
}

// reload saves the index, and goes on with what a new one loads.
func (m *modelled) reload() {
	m.Helper()
	directory, obsolete := m.Save(m.index.Objects, m.directory)
	m.must(m.index.Objects.Wait())
	m.discard(obsolete)
	m.load(directory.Pages())
}

func (m *modelled) load(pages []record.Ref) {
	m.Helper()
	loaded, directory, err := New(m.index.Config).Load(pages, index.LoadOptions{})
	m.must(err)
	v := loaded.(*Version)
	v.compactions = m.compactions
	m.Version, m.directory = v, directory
}

func sameEntry(a, b index.Entry) bool {
	return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Payload, b.Payload) && (a.Flags^b.Flags)&^index.Stale == 0
}

// walk returns the live entries within r, in key order whichever way they were met.
func (m *modelled) walk(r index.Range, dir index.Direction) (entries []index.Entry) {
	var s scanner
	s.open(m.Version, r, new(index.Tally))
	from := r.Start
	if dir == index.Backward {
		from = r.End
	}
	for e := s.Seek(from, dir); e != nil && r.Contains(e.Key); e = s.Step() {
		if e.Flags&index.Deleted == 0 {
			entries = append(entries, *e)
		}
	}
	if m.must(s.Err()); dir == index.Backward {
		slices.Reverse(entries)
	}
	return entries
}

func (m *modelled) checkRange(r index.Range) {
	m.Helper()
	within := maps.Clone(m.live)
	maps.DeleteFunc(within, func(_ string, e index.Entry) bool { return !r.Contains(e.Key) })
	want := inOrder(within)
	for _, dir := range []index.Direction{index.Forward, index.Backward} {
		if got := m.walk(r, dir); !slices.EqualFunc(got, want, sameEntry) {
			m.Fatalf("%q in direction %d has %d entries, want %d", r, dir, len(got), len(want))
		}
	}
}

func (m *modelled) checkKey(key []byte) {
	m.Helper()
	want, isLive := m.live[string(key)]
	var got index.Entry
	found, err := m.Get(key, &got, new(index.Tally))
	if m.must(err); isLive != (found && got.Flags&index.Deleted == 0) || isLive && !sameEntry(got, want) {
		m.Fatalf("key %q is %+v (found: %v), want %+v", key, got, found, want)
	}
	verdict, err := m.Find(key, new(index.Entry), new(index.Tally))
	if m.must(err); found && verdict != index.Found && (verdict != index.AskHome || got.Flags&index.Direct == 0) {
		m.Fatalf("key %q is %+v, and the verdict is %d", key, got, verdict)
	}
	if verdict == index.AskHome && m.homes[string(key)] && want.Flags&index.Direct == 0 {
		m.Fatalf("key %q is %+v, and its old home would answer", key, want)
	}
}

// checkWhole also wants every entry accounted for, and no object on the device but those in use.
func (m *modelled) checkWhole() {
	m.Helper()
	m.checkRange(index.Range{})
	present := 0
	m.must(m.Check(func(e *index.Entry) error {
		present += min(1, len(e.Payload))
		return nil
	}, func(d index.Damage) { m.Fatal(d) }))
	inUse := len(m.recordsInUse())
	if stored := len(m.dev.Keys()); present != m.undropped || stored != inUse {
		m.Fatalf("it has %d entries of %d that were not dropped, and uses %d objects of %d", present, m.undropped, inUse, stored)
	}
}

// writeBackAll does what write-back does to the index.
func (m *modelled) writeBackAll() {
	for _, b := range slices.Collect(m.Backlogs()) {
		var s scanner
		var entries []index.Entry
		s.open(m.Version, b.Range, nil)
		for e := s.Seek(b.Start, index.Forward); e != nil && b.Contains(e.Key); e = s.Step() {
			if e.Flags&index.Stale != 0 {
				entries = append(entries, index.Entry{Key: e.Key, Payload: e.Payload, Flags: e.Flags &^ index.Stale})
				delete(m.homes, string(e.Key))
				m.undropped += min(1, len(e.Payload))
			}
		}
		if m.must(s.Err()); len(entries) != b.Stale {
			m.Fatalf("a backlog of %d has %d entries", b.Stale, len(entries))
		}
		m.change(func(e index.Edit) error { return e.ReplaceStale(entries) })
	}
}

// checkNoHomeIsLeft finishes all maintenance, after which only Direct keys may have homes.
func (m *modelled) checkNoHomeIsLeft() {
	m.Helper()
	m.expand()
	m.compact(index.FoldAll)
	m.writeBackAll()
	for key := range m.homes {
		if m.live[key].Flags&index.Direct == 0 {
			m.Fatalf("key %q keeps its home", key)
		}
	}
}

// randomBatch returns entries that have one of flags each.
func randomBatch(g *testgen.Gen, round int, flags ...index.Flags) map[string]index.Entry {
	batch := map[string]index.Entry{}
	for range 1 + g.IntN([]int{3, 40, 300}[g.IntN(3)]) {
		e := index.Entry{Key: g.Key(), Flags: flags[g.IntN(len(flags))]}
		if e.Flags != index.Deleted {
			e.Payload = fmt.Append(nil, round)
		}
		batch[string(e.Key)] = e
	}
	return batch
}

// randomRanges returns up to n ranges, in order and apart.
func randomRanges(g *testgen.Gen, n int) (ranges []index.Range) {
	for range n {
		start, end := g.Range()
		r := index.Range{Start: start, End: end}
		if !r.Empty() && !slices.ContainsFunc(ranges, func(other index.Range) bool { return !r.Intersect(other).Empty() }) {
			ranges = append(ranges, r)
		}
	}
	slices.SortFunc(ranges, func(a, b index.Range) int { return bytes.Compare(a.Start, b.Start) })
	return ranges
}

func TestAgreesWithASortedMap(t *testing.T) {
	rounds := 400
	if testing.Short() {
		rounds = 100
	}
	for urge := index.Routine; urge <= index.Rewrite; urge++ {
		t.Run(fmt.Sprint("urge ", urge), func(t *testing.T) {
			config := tinyConfig()
			if urge%2 == 1 {
				config.Filter = nil
			}
			m, g := newModelled(t, config), testgen.New(uint64(urge), 6000, 0)
			for round := range rounds {
				flags := []index.Flags{0, 0, index.Deleted, index.Direct, index.Stale}
				if round/50%2 == 1 {
					flags = flags[:3] // so that some layers have no homes
				}
				batch, ranges := randomBatch(g, round, flags...), randomRanges(g, []int{0, 0, 0, 0, 1, 4}[g.IntN(6)])
				if round%50 == 49 {
					ranges = []index.Range{{End: []byte("q")}}
				}
				switch m.add(batch, ranges...); g.IntN(12) {
				case 0:
					m.reload()
				case 1:
					m.change(index.Edit.Expand)
				case 2, 3:
					m.expand()
					fallthrough
				case 4:
					m.compact(urge)
					m.writeBackAll()
					m.checkWhole()
				}
				if p := m.partitions[round%len(m.partitions)]; round%8 == 0 && len(p.layers) > 0 && !p.bottom().kept() {
					p.bottom().empty.wanted.Store(&rangefilter.Focus{Depth: 1 + round%90, Bits: 11})
				}
				for range 10 {
					m.checkKey(g.Key())
				}
				if start, end := g.Range(); !(index.Range{Start: start, End: end}).Empty() {
					m.checkRange(index.Range{Start: start, End: end})
				}
			}
			m.checkNoHomeIsLeft()
			if m.repairs.Count() > 0 {
				t.Error("an object that was still needed had to be repaired")
			}
			if c := m.compactions; min(c.Abort, c.Minor, c.Fold, c.Major, c.Split, c.Merge) == 0 && !testing.Short() {
				t.Errorf("a kind of compaction is missing: %+v", c)
			}
		})
	}
}
