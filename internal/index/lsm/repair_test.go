package lsm

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
)

func (m *modelled) image() map[string]string {
	records := map[string]string{}
	for _, key := range m.dev.Keys() {
		value, err := m.dev.Retrieve(key, nil)
		m.must(err)
		records[string(key)] = string(value)
	}
	return records
}

// twin loads a saved index from a copy of its device.
func (m *modelled) twin() *modelled {
	twin := newModelled(m.TB, m.index.Config)
	for key, value := range m.image() {
		m.must(twin.dev.Store([]byte(key), []byte(value)))
	}
	twin.index.Objects = record.NewObjects(twin.dev, 1<<20, m.index.Objects.Next())
	twin.index.Objects.Heal(twin.repairs)
	twin.live, twin.undropped = maps.Clone(m.live), m.undropped
	twin.load(m.directory.Pages())
	return twin
}

func (m *modelled) flip(id record.ID) {
	m.must(m.dev.Damage(id.Key(), func(value []byte) []byte {
		value[len(value)/2] ^= 1
		return value
	}))
}

func (m *modelled) remove(id record.ID) { m.must(m.dev.Delete(id.Key())) }

// eachFault damages and removes each record of a saved index in turn, in a twin that it then loads again and visits.
func (m *modelled) eachFault(visit func(*modelled)) {
	for _, id := range m.recordsInUse() {
		for _, spoil := range []func(*modelled, record.ID){(*modelled).flip, (*modelled).remove} {
			twin := m.twin()
			spoil(twin, id)
			twin.load(m.directory.Pages())
			twin.scrubPages()
			visit(twin)
		}
	}
}

// scrubPages does the part of a check that falls to whoever holds the directory.
func (m *modelled) scrubPages() {
	for _, page := range m.directory.Pages() {
		_, err := m.index.Objects.Scrub(page)
		m.must(err)
	}
}

// readSections brings all views and filters into memory.
func (m *modelled) readSections() {
	for _, p := range m.partitions {
		for _, l := range p.layers {
			for n := range l.sections {
				_, viewErr := m.index.view(l, n)
				_, filtersErr := m.index.filters(l, n)
				m.must(errors.Join(viewErr, filtersErr))
			}
		}
	}
}

func (m *modelled) checkAllKeys() {
	for key := range numbered(0, 130, 1) {
		m.checkKey([]byte(key))
	}
}

// wantSound requires that nothing on the device needs a repair.
func (m *modelled) wantSound() {
	m.Helper()
	before := m.repairs.Count()
	m.reload()
	m.scrubPages()
	if m.checkWhole(); m.repairs.Count() != before {
		m.Fatal("damage is left")
	}
}

func TestNoRecordThatIsLostBeforeALoadCostsAKey(t *testing.T) {
	m := newSpecimen(t)
	if l := bottomLayer(m); l.dead() == 0 || len(l.runs) < 2 || l.direct == 0 || l.direct == l.keys {
		t.Fatal("the specimen lacks a kind of object")
	}
	m.eachFault(func(m *modelled) {
		m.checkAllKeys()
		if m.checkWhole(); m.repairs.Count() == 0 {
			t.Fatal("no repair was counted")
		}
		m.compact(index.Routine)
		m.wantSound()
	})
}

func TestCheckRestoresEachRecordAsItWas(t *testing.T) {
	m := newSpecimen(t)
	m.readSections()
	sound := m.image()
	for _, id := range m.records(slices.Collect(m.Objects())...) {
		for _, spoil := range []func(*modelled, record.ID){(*modelled).flip, (*modelled).remove} {
			before := m.repairs.Count()
			spoil(m, id)
			m.must(m.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { t.Errorf("%v: %v", id, d) }))
			if repairs := m.repairs.Count() - before; repairs != 1 || !maps.Equal(m.image(), sound) {
				t.Fatalf("%v is not put right by %d repairs", id, repairs)
			}
		}
	}
	// What is in memory stands in for both copies of a run list, and for a view along with its selection.
	m.discard(bottomLayer(m).ownObjects())
	if m.checkWhole(); !maps.Equal(m.image(), sound) {
		t.Error("a layer that is in memory is not stored again")
	}
}

func TestCompactionRepairsWhatItReads(t *testing.T) {
	newSpecimen(t).eachFault(func(m *modelled) {
		m.compact(index.Rewrite)
		m.wantSound()
	})
}

func TestPartsOfALayerThatWasNeverFoldedAreRestoredWhenRead(t *testing.T) {
	m, _ := newLarge(t, 3000, 0)
	m.add(numbered(5, 30_000, 100))
	m.reload()
	sound := m.image()
	for _, l := range m.partitions[0].layers {
		m.discard([]record.Ref{l.sections[0].viewPart.ref, l.sections[0].filtersPart.ref, l.runs[0].blockRef(&l.runs[0].slots[0])})
	}
	m.reload()
	if m.readSections(); m.repairs.Count() != 6 || !maps.Equal(m.image(), sound) || m.NeedsCompaction(index.Routine) {
		t.Errorf("after %d repairs, the index is not as it was", m.repairs.Count())
	}
}

// Deleted keys stay in old runs, where nothing but the selection says that they are dead.
func TestRebuiltViewsSelectTheSameEntries(t *testing.T) {
	m, _ := newLarge(t, 600, 0)
	random, mostRuns, blemished := rand.New(rand.NewPCG(1, 2)), 0, 0
	for round := range 40 {
		batch := map[string]index.Entry{}
		for range 30 {
			e := index.Entry{Key: fmt.Appendf(nil, "%08d", 5*random.IntN(1200)), Flags: index.Deleted}
			if random.IntN(2) == 0 {
				e.Flags, e.Payload = 0, fmt.Append(nil, round)
			}
			batch[string(e.Key)] = e
		}
		m.add(batch)
		m.compact(index.FoldAll)
		m.reload()
		l, twin := bottomLayer(m), m.twin()
		twin.discard([]record.Ref{l.sections[0].viewPart.ref, l.sections[0].filtersPart.ref})
		twin.reload()
		m.readSections()
		if twin.readSections(); !bytes.Equal(bottomLayer(twin).makeSelection().bits, l.makeSelection().bits) {
			t.Fatalf("round %d: the view selects other entries", round)
		}
		if bottomLayer(twin).blemished.Load() {
			blemished++
		}
		twin.checkRange(index.Range{})
		twin.must(twin.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { t.Error(d) }))
		twin.compact(index.Routine)
		twin.wantSound()
		mostRuns = max(mostRuns, len(l.runs))
	}
	if mostRuns != maxRuns || blemished == 0 {
		t.Errorf("layers had up to %d runs, and %d were left for a compaction to store", mostRuns, blemished)
	}
}

func TestAllBlocksThatOneSectorTouchesAreRecovered(t *testing.T) {
	for _, c := range []struct{ block, keys, longestPayload int }{
		{8<<10 - 8, 1, 10}, {8<<10 - 8, 700, 10}, {8<<10 - 8, 20_000, 10}, {256, 1000, 10}, {1024, 300, 3000},
	} {
		config := tinyConfig()
		*config.Sizes() = index.Sizes{Block: c.block, PartitionKeys: 1 << 20, PartitionBytes: 1 << 30}
		config.CacheSize = 0
		m, batch := newModelled(t, config), numbered(0, c.keys, 1)
		random := rand.New(rand.NewPCG(1, 2))
		for _, e := range inOrder(batch) {
			e.Payload = bytes.Repeat([]byte{byte(random.Uint32())}, 1+random.IntN(c.longestPayload))
			batch[string(e.Key)] = e
		}
		m.add(batch)
		sound, r := m.image(), bottomLayer(m).runs[0]
		for first := range r.slots {
			// The sector starts in the last byte of the first block.
			lost := []*slot{&r.slots[first]}
			for i, left := first+1, sectorSize-1; i < len(r.slots) && left > 0; i++ {
				lost, left = append(lost, &r.slots[i]), left-int(r.slots[i].size)
			}
			for _, s := range lost {
				m.remove(r.blockRef(s).ID())
			}
			for _, s := range lost {
				if _, err := m.index.readBlock(r, s); err != nil {
					t.Fatalf("%+v, with %d blocks lost from block %d on: %v", c, len(lost), first, err)
				}
			}
		}
		if !maps.Equal(m.image(), sound) {
			t.Errorf("%+v: the blocks are not stored as they were", c)
		}
	}
}

// failReads makes the next so many reads of a record meet a fault.
func (m *modelled) failReads(id record.ID, reads int, fault simkv.Fault) {
	m.dev.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op != simkv.OpRetrieve || !bytes.Equal(c.Key, id.Key()) || reads == 0 {
			return simkv.Fault{}
		}
		reads--
		return fault
	})
}

var errUnreadable = errors.New("input/output error")

func TestAReadThatFailsIsNotDamage(t *testing.T) {
	m := newSpecimen(t)
	l := bottomLayer(m)
	for _, ref := range []record.Ref{l.runs[0].blockRef(&l.runs[0].slots[0]), l.sections[0].viewPart.ref, l.sections[0].filtersPart.ref} {
		for _, c := range []struct {
			reads   int
			fault   simkv.Fault
			repairs bool
		}{
			{1, simkv.Fault{FlipBit: true}, false},
			{1, simkv.Fault{Err: errUnreadable}, false},
			{1 << 30, simkv.Fault{Err: errUnreadable}, true},
		} {
			before := m.repairs.Count()
			m.failReads(ref.ID(), c.reads, c.fault)
			did := m.cost(func() {
				m.reload()
				m.checkWhole()
			})
			if repaired := m.repairs.Count() > before; did.Writes > 0 || repaired != c.repairs || m.NeedsCompaction(index.Routine) {
				t.Errorf("%v, %+v: %d writes, and a repair is counted: %v", ref.ID(), c, did.Writes, repaired)
			}
		}
	}
}

func TestErrorOfABlockThatCannotBeRepaired(t *testing.T) {
	m, _ := newLarge(t, 1000, 0)
	r := bottomLayer(m).runs[0]
	lost := r.blockRef(&r.slots[0]).ID()
	m.remove(lost)

	m.failReads(r.ref.ID(), 2, simkv.Fault{Err: errUnreadable})
	if _, err := m.index.readBlock(r, &r.slots[0]); !errors.Is(err, errUnreadable) || storeerr.IsDamage(err) {
		t.Errorf("while the parity cannot be read: %v", err)
	}

	wrong := make([]byte, r.ref.Size)
	m.must(m.dev.Store(r.ref.ID().Key(), r.ref.ID().Wrap(nil, wrong)))
	for _, parity := range []string{"wrong", "gone"} {
		var missing record.Missing
		if _, err := m.index.readBlock(r, &r.slots[0]); !errors.As(err, &missing) || missing.ID != lost || m.repairs.Count() > 0 {
			t.Errorf("with the parity %s: %v", parity, err)
		}
		m.remove(r.ref.ID())
	}
	var reports []index.Damage
	m.must(m.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { reports = append(reports, d) }))
	if len(reports) == 0 || !reports[0].Range.Contains([]byte("00000000")) || reports[len(reports)-1].Range.End == nil {
		t.Errorf("the checker reports %v", reports)
	}
}

func TestLostBlockOfDeadEntriesHasItsLayerRewritten(t *testing.T) {
	m, _ := newLarge(t, 1000, 0)
	m.add(numbered(0, 1000, 10))
	m.compact(index.FoldAll)
	r := bottomLayer(m).runs[0]
	m.discard([]record.Ref{r.ref, r.blockRef(&r.slots[0])})
	m.must(m.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { t.Error(d) }))
	m.compact(index.Routine)
	m.wantSound()
}

func TestReadOnlyIndexRepairsInMemory(t *testing.T) {
	m := newSpecimen(t)
	l := bottomLayer(m)
	m.discard([]record.Ref{l.sections[0].viewPart.ref, l.sections[0].filtersPart.ref, l.runs[0].blockRef(&l.runs[0].slots[0])})
	m.remove(l.ref.ID())
	m.index.Objects.Heal(record.NewRepairs(m.dev, true, slog.New(slog.DiscardHandler)))
	did := m.cost(func() {
		m.load(m.directory.Pages())
		m.checkAllKeys()
		m.must(m.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { t.Error(d) }))
	})
	if did.Writes > 0 {
		t.Errorf("it took %d writes", did.Writes)
	}
}

func TestReferencesNameEveryObjectAndRepairNone(t *testing.T) {
	m := newSpecimen(t)
	m.remove(bottomLayer(m).ref.ID())
	m.remove(m.directory.Pages()[0].ID())
	var found index.References
	did := m.cost(func() {
		var err error
		found, err = m.index.References(m.directory.Pages(), nil)
		m.must(err)
	})
	inOrder := func(refs []record.Ref) []record.ID {
		return slices.SortedFunc(slices.Values(m.records(refs...)), record.ID.Compare)
	}
	got, want := inOrder(slices.Concat(slices.Collect(maps.Values(found))...)), inOrder(slices.Collect(m.Objects()))
	if !slices.Equal(got, want) || did.Writes > 0 {
		t.Errorf("it names %d records of %d, after %d writes", len(got), len(want), did.Writes)
	}
}

// Blocks have a store's size, and partitions a quarter of it, which makes runs shorter and their parity dearer.
func TestProtectionTakesUnderATenthOfAnIndex(t *testing.T) {
	const keys, flushes = 120_000, 12
	config := tinyConfig()
	*config.Sizes() = index.Sizes{Block: 8<<10 - 8, PartitionKeys: 64 << 10, PartitionBytes: 4 << 20, Kept: 64 << 10, Rewrite: 8 << 20}
	m, random := newModelled(t, config), rand.New(rand.NewPCG(1, 2))
	share := func() float64 {
		var stored, protection int64
		for ref := range m.Objects() {
			for range m.index.Objects.Extents(ref) {
				stored += int64(ref.Size)
			}
			if ref.Class != record.Plain {
				protection += int64(ref.Size)
			}
		}
		if counted := m.Stats().StoredBytes; counted != stored {
			t.Errorf("the statistics count %d bytes of %d", counted, stored)
		}
		return float64(protection) / float64(stored)
	}
	worst := 0.0
	for range flushes {
		batch := map[string]index.Entry{}
		for range keys / flushes {
			key := fmt.Sprintf("%016x", random.Uint64())
			batch[key] = index.Entry{Key: []byte(key), Payload: []byte("payload")}
		}
		m.add(batch)
		m.compact(index.Routine)
		worst = max(worst, share())
	}
	m.compact(index.Rewrite)
	compacted := share()
	if t.Logf("at most %.3f while it grew, and %.3f once compacted", worst, compacted); worst > 0.1 || compacted > 0.05 {
		t.Fail()
	}
}

// Neighbours that share kilobytes make anchors that fill several blocks, after a stem.
func TestViewsOfLongKeysAreReadAndMadeAgain(t *testing.T) {
	m, stem := newModelled(t, storeConfig()), bytes.Repeat([]byte("s"), 200)
	for _, suffixes := range []string{"abcde", "f"} {
		batch := map[string]index.Entry{}
		for i := range 200 {
			for _, suffix := range suffixes {
				key := fmt.Appendf(stem[:200:200], "%04d%04000d%c", i, 0, suffix)
				batch[string(key)] = index.Entry{Key: key, Payload: []byte{1}}
			}
		}
		m.add(batch)
		m.compact(index.FoldAll)
	}
	l := bottomLayer(m)
	if len(l.stem.text) != 192 || l.sections[0].viewPart.ref.Size < 2*anchorBlockSize {
		t.Fatalf("the stem has %d bytes, and the view %d", len(l.stem.text), l.sections[0].viewPart.ref.Size)
	}
	for _, lost := range [][]record.Ref{nil, {l.sections[0].viewPart.ref}} {
		m.discard(lost)
		m.reload()
		for key := range m.live {
			m.checkKey([]byte(key))
		}
		m.checkRange(index.Range{Start: []byte("a"), End: []byte("z")})
		m.checkRange(index.Range{Start: stem[:100], End: fmt.Appendf(stem[:200:200], "0123")})
	}
	m.compact(index.Routine)
	m.wantSound()
}
