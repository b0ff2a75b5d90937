package kvrangedb

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// doubts reports whether the report says that a salvaged copy may have a wrong value for key.
func (r *Report) doubts(key string) bool {
	return slices.ContainsFunc(r.Damage, func(d Damage) bool { return d.Unsure > 0 && (&Report{Damage: []Damage{d}}).names(key) })
}

// without returns a twin that lacks both copies of the records that gone picks. It is not started.
func (f *fixture) without(gone func(record.ID) bool) *fixture {
	f.t.Helper()
	records := f.image()
	maps.DeleteFunc(records, func(id record.ID, _ []byte) bool {
		id.Kind = id.Kind.Original()
		return gone(id)
	})
	return f.twin(records)
}

func allOf(kinds ...record.Kind) func(record.ID) bool {
	return func(id record.ID) bool { return slices.Contains(kinds, id.Kind) }
}

// rescue opens a store that is not started for salvage, and returns its report and its copy, which must be sound.
func (f *fixture) rescue(pastGaps bool) (*Report, contents) {
	f.t.Helper()
	f.given.Salvage, f.given.SalvagePastGaps = true, pastGaps
	f.start()
	defer f.discard()
	to := blankFixture(f.t, simkv.Config{}, Options{})
	report, err := f.Salvage(f.t.Context(), to.location(), nil)
	f.must(err)
	to.start()
	defer to.discard()
	found, err := readContents(to.DB)
	f.must(errors.Join(err, to.sound()))
	if report.Keys != int64(len(found)) {
		f.t.Errorf("the report counts %d keys, and the copy has %d", report.Keys, len(found))
	}
	return report, found
}

func (f *fixture) mustBe(found, want contents) {
	f.t.Helper()
	if !maps.Equal(found, want) {
		f.t.Errorf("the copy is wrong: %s", difference(found, want))
	}
}

func TestSalvageWithoutRoots(t *testing.T) {
	f := startSmallStore(t, false)
	f.must(f.Close())
	for name, c := range map[string]struct {
		gone  []record.Kind
		whole bool
	}{
		"nothing":            {nil, true},
		"the superblock":     {[]record.Kind{record.Super}, true},
		"the manifests":      {[]record.Kind{record.Manifest}, true},
		"every root record":  {[]record.Kind{record.Super, record.Hint, record.Manifest}, true},
		"every object":       {[]record.Kind{record.Object}, false},
		"all but the values": {[]record.Kind{record.Super, record.Hint, record.Manifest, record.Object}, false},
	} {
		t.Run(name, func(t *testing.T) {
			f.t = t
			report, found := f.without(allOf(c.gone...)).rescue(false)
			if report.Whole() != c.whole || (len(report.Damage) == 0) != (c.gone == nil) || !c.whole && report.Unsure != report.Keys {
				t.Errorf("the report is %+v", report)
			}
			if !c.whole {
				delete(found, numberedKey(21)) // nothing need be left of its delete
			}
			f.mustBe(found, f.want)
		})
	}
}

// Values move to cold packs and to homes, and leave older versions behind in records of all kinds and epochs.
func TestSalvageFindsTheNewestVersionWithoutTheIndex(t *testing.T) {
	for seed := range uint64(scaled(8, 4)) {
		f := startManual(t, simkv.Config{}, Options{MemtableSize: 4 << 10, Shared: seed%4 == 3})
		random := rand.New(rand.NewPCG(seed, 0))
		for range 40 {
			for range 40 {
				i := random.IntN(300)
				f.set(numberedKey(i), 50+random.IntN(100), []Placement{Hot, Cold, Cold}[i%3])
			}
			switch f.fold(); random.IntN(8) {
			case 0:
				f.restart()
			case 1, 2:
				f.must(f.writeBackStep(scheduler.Compacted))
			case 3, 4, 5:
				f.must(f.collect(scheduler.Compacted))
			}
		}
		f.must(f.Sync())
		if len(f.records(record.Cold)) == 0 {
			t.Fatal("no value was moved")
		}
		_, found := f.without(allOf(record.Super, record.Hint, record.Manifest, record.Object)).rescue(false)
		f.mustBe(found, f.want)
	}
}

func TestSalvageWithoutTheIndexHeedsTheDeletesThatAreLeft(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{})
	for i := range 300 {
		f.set(numberedKey(i), 100, []Placement{Hot, Cold}[i%2])
	}
	f.compact()
	f.unset(numberedKey(0))
	f.unset(numberedKey(1))
	f.unsetRange(numberedKey(100), numberedKey(200))
	f.set(numberedKey(150), 100, Hot)
	f.set(numberedKey(151), 100, Cold)
	f.must(f.Sync())
	_, found := f.without(allOf(record.Manifest, record.Object)).rescue(false)
	f.mustBe(found, f.want)
}

func TestSalvageAsksAnOutdatedIndexWhatWasDeleted(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{})
	f.setAll(300, 100, Cold)
	f.restart()
	f.unset(numberedKey(7))
	f.restart()
	f.must(f.collect(scheduler.Rest))
	old := f.image()
	f.restart()
	f.set("later", 100, Cold)
	f.must(f.Close())

	records := f.image()
	maps.DeleteFunc(records, func(id record.ID, _ []byte) bool {
		// The delete is the second epoch's only commit.
		return id.Kind != record.Log || id.Epoch == 2
	})
	if _, found := f.twin(records).rescue(false); found[numberedKey(7)] == "" {
		t.Fatal("the deleted value is gone, so the test shows nothing")
	}
	for id, value := range old {
		if id.Kind != record.Log {
			records[id] = value
		}
	}
	report, found := f.twin(records).rescue(false)
	if f.mustBe(found, f.want); report.Whole() {
		t.Errorf("the report is %+v", report)
	}
}

func TestSalvageRebuildsOnlyWhatTheIndexHasLost(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 16 << 10, IndexCacheSize: -1})
	f.setAll(3000, 20, Cold)
	f.compact()
	f.unset(numberedKey(10))
	f.fold()
	f.restart()
	blocks := map[record.ID]bool{}
	f.on(func(_ simkv.Op, id record.ID) bool {
		blocks[id] = id.Kind == record.Object
		return false
	}, nil)
	for i := 2000; i < 2600; i++ {
		f.must(failure(f.states.Current().Index.Get([]byte(numberedKey(i)), new(index.Entry), nil)))
	}
	f.drive.SetHook(nil)
	f.set(numberedKey(2300), 20, Cold)
	f.unset(numberedKey(2301))
	f.must(f.Sync())

	records := f.image()
	maps.DeleteFunc(records, func(id record.ID, _ []byte) bool { return blocks[id] || id.Kind == record.Object.Copy() }) // and all parity
	report, found := f.twin(records).rescue(false)
	f.mustBe(found, f.want)
	if report.Whole() || report.Unsure == 0 || report.Unsure > 1500 || report.names(numberedKey(10)) {
		t.Errorf("the report is %+v", report)
	}
}

func TestSalvagePastAGapInTheLog(t *testing.T) {
	const commits, perCommit = 600, 3
	f := startManual(t, simkv.Config{}, Options{})
	for i := range commits {
		var b Batch
		for j := range perCommit {
			key, value := fmt.Sprintf("%04d/%d", i, j), freshValue(300)
			b.Put([]byte(key), value)
			f.want[key] = string(value)
		}
		if f.must(f.Apply(&b)); i%100 == 99 {
			f.must(f.Sync())
		}
	}
	log := f.records(record.Log)
	for name, lost := range map[string]uint64{"one record": 1, "more than an open looks past": 70} {
		t.Run(name, func(t *testing.T) {
			f.t = t
			gone := record.Extent{First: record.ID{Kind: record.Log, Epoch: 1, Number: 10}, Count: uint32(lost)}
			if err := f.without(gone.Contains).tryStart(); lost == 1 && !strings.Contains(fmt.Sprint(err), "Options.Salvage") {
				t.Errorf("an ordinary open gives %v", err)
			}
			prefixReport, prefix := f.without(gone.Contains).rescue(false)
			allReport, all := f.without(gone.Contains).rescue(true)
			for key, value := range all {
				for j := range perCommit {
					if sibling := fmt.Sprintf("%s/%d", key[:4], j); all[sibling] == "" || value != f.want[key] {
						t.Fatalf("the copy has %q, and not the whole of its commit", key)
					}
				}
			}
			// A commit may reach into the gap from either side, and the one after it may seem to.
			mostLost := (int(lost)*commits/len(log) + 4) * perCommit
			if len(all) < len(f.want)-mostLost || allReport.CommitsLeftOut != 0 || allReport.Whole() {
				t.Errorf("past the gap, the copy has %d keys of %d: %+v", len(all), len(f.want), allReport)
			}
			keys := slices.Sorted(maps.Keys(prefix))
			isPrefix := len(keys) > 0 && slices.Equal(keys, slices.Sorted(maps.Keys(f.want))[:len(keys)])
			if !isPrefix || int(prefixReport.CommitsLeftOut)*perCommit != len(all)-len(prefix) || prefixReport.Whole() {
				t.Errorf("up to the gap, the copy has %d keys: %+v", len(prefix), prefixReport)
			}
		})
	}
}

func TestSalvageTakesTheEndOfACrashedLogForNoDamage(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{})
	f.setAll(100, 300, Cold)
	f.must(f.Sync())
	synced, end := maps.Clone(f.want), f.commits.Log().End()
	f.setAll(100, 300, Cold)
	report, found := f.without(func(id record.ID) bool { return id.Kind == record.Log && id.Number == end }).rescue(true)
	if f.mustBe(found, synced); len(report.Damage) > 0 {
		t.Errorf("the report is %+v", report)
	}
}

func TestReportOfMuchDamageStaysShort(t *testing.T) {
	const keys, mostFaults = 80_000, 1<<16 + 1
	f := startManual(t, simkv.Config{}, Options{})
	f.setAll(keys, 1, Cold)
	f.restart()
	f.set(numberedKey(keys-100), 1, Hot)
	f.must(f.Close())
	report, found := f.without(func(id record.ID) bool { return id.Kind == record.Log && id.Epoch == 1 }).rescue(false)
	if len(report.Damage) != mostFaults || len(found) != 1 || !report.names(numberedKey(keys-1)) {
		t.Errorf("%d faults, and %d keys", len(report.Damage), len(found))
	}
}

func TestCheckKeepsToItsRateBesideAWriter(t *testing.T) {
	const keys, size, rate = 600, 4000, 1 << 20
	f := startManual(t, simkv.Config{}, Options{})
	f.setAll(keys, size, Auto)
	f.fold()
	start := f.env.clock.Now()
	report, err := f.CheckWith(t.Context(), CheckOptions{BytesPerSecond: rate, Progress: func(int64, int64) {
		f.set("meanwhile", size, Auto)
		f.fold()
	}})
	f.must(err)
	// The clock moves only when the check pauses.
	paused, least := f.env.clock.Now().Sub(start), keys*size*time.Second/rate
	if len(report.Damage) > 0 || report.Keys != keys || paused < least || paused > least*11/10 {
		t.Errorf("it paused for %v, and %v is its due: %+v", paused, least, report)
	}
	f.mustFail(failure(f.CheckWith(t.Context(), CheckOptions{BytesPerSecond: -1})), ErrOptions)
}
