package kvrangedb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// Each test here sets up a way to lose or revive data that one rule of the design closes.

// startWithHomes returns a store whose index has only direct keys, so that Gets go straight to the homes.
func startWithHomes(t *testing.T) *fixture {
	t.Helper()
	f := startTapped(t)
	f.setAll(12, 40, Hot)
	f.fold()
	return f
}

func (f *fixture) home(key string) record.ID { return f.values.HomeID([]byte(key)) }

func (f *fixture) mustHaveHome(key string, want bool) {
	f.t.Helper()
	if got, err := f.drive.Exist(f.home(key).Key()); err != nil || got != want {
		f.t.Fatalf("the home of %q is present: %v, %v; want %v", key, got, err, want)
	}
}

func (f *fixture) compactNow() error { return f.Compact(context.Background()) }

func TestHomeOfALostCommitStaysAbsent(t *testing.T) {
	f := startWithHomes(t)
	f.set("lost", 40, Hot)
	delete(f.want, "lost")
	f = f.afterCut(recordsOf(record.Log))
	f.mustHaveHome("lost", true)
	f.verify()

	// The next epoch uses the same ticket numbers, and more.
	for i := range 20 {
		f.set(fmt.Sprint("new", i), 40, Hot)
	}
	f.fold()
	f.verify()
	f.restart()
	f.verify()
	f = f.afterCut(everyRecord)
	f.verify()

	f.cutEverywhere(f.sweep, f.want)
	f.mustHaveHome("lost", false)
	f.verify()
	f.restart()
	if marks := f.states.Current().Ends; len(marks) > 0 {
		t.Errorf("after a sweep and a clean close there is still something to sweep: %+v", marks)
	}
}

func TestTicketsThatReachTheLogOutOfOrder(t *testing.T) {
	f := startWithHomes(t)
	var slow Batch
	for _, key := range []string{"slow 1", "slow 2"} {
		slow.PutWith([]byte(key), []byte(key), PutOptions{Placement: Hot})
		f.known[key] = true
	}
	finish := f.pauseIn(onRecord(simkv.OpCreate, f.home("slow 2")), func() error { return f.Apply(&slow) })
	f.set("quick", 40, Hot)
	f.must(f.Sync())
	f.mustHaveHome("slow 1", true)
	f.verify()

	withoutSlow := func(g *fixture) {
		t.Helper()
		g.mustHaveHome("slow 1", true)
		g.verify()
		g.fold()
		g.restart()
		g.verify()
		g.must(g.sweep())
		g.mustHaveHome("slow 1", false)
		g.mustHaveHome("slow 2", false)
		g.verify()
	}
	withoutSlow(f.afterCut(everyRecord))

	// The slow commit now reaches the log, behind the later ticket, and the drive gets it without a flush.
	f.must(finish())
	f.failOn(func(op simkv.Op, _ record.ID) bool { return op == simkv.OpFlush }, simkv.Fault{Err: errInjected})
	f.mustFail(f.Sync(), errInjected)
	withoutSlow(f.afterCut(recordsOf(record.Log)))
	withoutSlow(f.afterCut(theRecord(f.home("slow 2"))))

	f.want["slow 1"], f.want["slow 2"] = "slow 1", "slow 2"
	f = f.afterCut(func(record.ID) bool { return false })
	f.fold()
	f.must(f.sweep())
	f.verify()
}

func TestMemtableIsNotRotatedUnderAHomeInFlight(t *testing.T) {
	f := startWithHomes(t)
	var slow Batch
	slow.PutWith([]byte("slow 1"), nil, PutOptions{Placement: Hot})
	slow.PutWith([]byte("slow 2"), nil, PutOptions{Placement: Hot})
	f.known["slow 1"] = true
	finish := f.pauseIn(onRecord(simkv.OpCreate, f.home("slow 2")), func() error { return f.Apply(&slow) })
	f.set("quick", 40, Hot)
	compacted := make(chan error, 1)
	go func() { compacted <- f.compactNow() }()
	f.await("the rotation waits", func() bool { return waitsIn("commit.(*Committer).Rotate") || len(compacted) > 0 })
	f.must(f.holds(f.DB, f.want))
	f.must(errors.Join(finish(), <-compacted))
	f.want["slow 1"], f.want["slow 2"] = "", ""
	f.verify()
}

func TestHomeWhoseCreateFailedAndTookEffect(t *testing.T) {
	f := startWithHomes(t)
	f.failOn(ofKind(simkv.OpCreate, record.Home), simkv.Fault{Err: errInjected, Applied: true})
	f.set("unsure", 40, Hot)
	f.drive.SetHook(nil)
	f.verify()
	f.unset("unsure")
	f.compact()
	f.verify()
	f.mustHaveHome("unsure", false)
}

// setAlone writes a value that fills a log record, which goes to the drive at once, and returns that record.
func (f *fixture) setAlone(key string) record.ID {
	f.t.Helper()
	f.set(key, 600, Cold)
	return f.origin.First(record.Log).Plus(f.commits.Log().End() - 1)
}

func TestLeftoverLogRecordIsNotReplayedLater(t *testing.T) {
	f := startTapped(t)
	gap, leftover := f.setAlone("in the gap"), f.setAlone("behind the gap")
	clear(f.want)
	f = f.afterCut(theRecord(gap))
	f.verify()
	if filled := f.setAlone("fills the gap"); filled.Number != gap.Number {
		t.Fatalf("%v does not have the number of %v", filled, gap)
	}
	f.must(f.Sync())
	f = f.afterCut(everyRecord)
	if f.verify(); f.image()[leftover] == nil {
		t.Fatal("the leftover went before the sweep")
	}
	f.must(f.sweep())
	if f.verify(); f.image()[leftover] != nil {
		t.Error("the sweep missed the leftover")
	}
}

func TestReplayEndsAtAHomeThatIsNotTheCommits(t *testing.T) {
	for _, earlierHome := range []bool{false, true} {
		f := startWithHomes(t)
		if earlierHome {
			f.set("key", 40, Hot)
			delete(f.want, "key")
			f = f.afterCut(recordsOf(record.Log))
			f.must(f.tap.Delete(f.home("key").Key())) // as the sweep does
		}
		f.setAlone("before")
		prefix := maps.Clone(f.want)
		f.set("key", 40, Hot)
		f.setAlone("after")
		f.want = prefix
		f = f.afterCut(recordsOf(record.Home))
		f.mustHaveHome("key", earlierHome)
		f.verify()
		f = f.afterCut(everyRecord)
		f.verify()
	}
}

func TestGapInTheDurableLogIsDamage(t *testing.T) {
	f := startTapped(t)
	synced := f.setAlone("synced")
	f.must(f.Sync())
	f.setAlone("later")
	records := f.image()
	delete(records, synced)
	f.mustFail(f.twin(records).tryStart(), ErrCorrupt)
}

func TestRecoveryFlushesWhatItRead(t *testing.T) {
	f := startTapped(t)
	f.set("direct", 40, Hot)
	f.setAlone("packed")
	f.stopDead(true)
	f.cutEverywhere(f.tryStart, f.want, contents{})
	f.verify()
	f.afterCut(everyRecord).verify()
}

// With no room for a manifest, nothing else flushes what a killed process had left to the device.
func TestRecoveryOnAFullDeviceFlushesWhatItRead(t *testing.T) {
	for _, flushAtOpen := range []error{nil, ErrNoSpace} {
		f := startTapped(t)
		f.set("direct", 40, Hot)
		f.setAlone("packed")
		f.stopDead(true)
		f.drive.SetCapacity(1)
		f.drive.SetHook(func(c simkv.Command) (fault simkv.Fault) {
			if c.Op == simkv.OpFlush {
				fault.Err = flushAtOpen
			}
			return fault
		})
		f.start()
		f.verify()
		if flushAtOpen != nil {
			f.mustFail(f.Sync(), flushAtOpen)
			f.drive.SetHook(nil)
			f.must(f.Sync())
		}
		f.afterCut(everyRecord).verify()
	}
}

func TestManifestOutlivesNothingThatItNames(t *testing.T) {
	f := startTapped(t)
	f.setAll(40, 100, Cold)
	f.fold()
	for i := range 40 {
		if i%4 != 0 {
			f.unset(numberedKey(i))
		}
	}
	f.must(f.Sync())
	f.cutEverywhere(f.compactNow, f.want)
	if done := f.Stats().Maintenance; done.BytesMoved == 0 || done.PacksDeleted == 0 {
		t.Errorf("nothing was collected: %+v", done)
	}

	// Here it is the log and a home that the manifest names.
	before := maps.Clone(f.want)
	var b Batch
	b.PutWith([]byte("direct"), []byte("1"), PutOptions{Placement: Hot})
	b.Put([]byte("packed"), []byte("2"))
	f.must(f.Apply(&b))
	f.want["direct"], f.want["packed"], f.known["direct"] = "1", "2", true
	f.cutEverywhere(f.Close, before, f.want)
}

func TestOldHomeIsHiddenUntilItIsDurablyGone(t *testing.T) {
	key := numberedKey(3)
	for name, change := range map[string]func(*fixture){
		"delete":    func(f *fixture) { f.unset(key) },
		"overwrite": func(f *fixture) { f.set(key, 40, Hot) },
		"pack":      func(f *fixture) { f.set(key, 40, Cold) },
		"pack, then delete": func(f *fixture) {
			f.set(key, 40, Cold)
			f.fold()
			f.unset(key)
		},
		"create and delete in one memtable": func(f *fixture) {
			f.set("brief", 40, Hot)
			f.unset("brief")
		},
		"range delete": func(f *fixture) { f.unsetRange(numberedKey(2), numberedKey(9)) },
		"range delete over the memtable": func(f *fixture) {
			f.set("brief", 40, Hot)
			f.unsetRange("a", "c")
		},
		"range delete, then put": func(f *fixture) {
			f.unsetRange(numberedKey(2), numberedKey(9))
			f.set(key, 40, Cold)
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := startWithHomes(t)
			change(f)
			f.verify()
			f.fold()
			f.must(f.compactIndex(scheduler.Compacted))
			if f.restart(); f.Stats().Index.StaleEntries == 0 {
				t.Fatal("no entry waits for write-back")
			}
			f.verify()
			f.cutEverywhere(f.compactNow, f.want)
			index, homes := f.Stats().Index, f.records(record.Home)
			if index.StaleEntries+index.Tombstones > 0 || int64(len(homes)) != index.DirectEntries {
				t.Errorf("there are %d homes, and the index is %+v", len(homes), index)
			}
		})
	}
}

// setAway writes a direct value and leaves its home to write-back, as a transaction does.
func (f *fixture) setAway(key string) {
	f.t.Helper()
	f.must(f.Update(func(tx *Tx) error { return tx.PutWith([]byte(key), []byte("away"), PutOptions{Placement: Hot}) }))
	f.want[key], f.known[key] = "away", true
}

func TestWriteBackLeavesANewerHome(t *testing.T) {
	writeBack := func(f *fixture) func() error { return func() error { return f.writeBackStep(scheduler.Rest) } }
	for name, race := range map[string]func(*fixture){
		"before a value is brought home": func(f *fixture) {
			f.fold()
			f.set("key", 4, Hot)
			f.must(writeBack(f)())
		},
		"before a tombstone is settled": func(f *fixture) {
			f.unset("key")
			f.fold()
			f.set("key", 4, Hot)
			f.must(writeBack(f)())
		},
		"after the home was found empty": func(f *fixture) {
			f.fold()
			finish := f.pauseIn(ofKind(simkv.OpRetrieve, record.Log), writeBack(f))
			f.set("key", 4, Hot)
			f.must(finish())
		},
		"in a log that is not flushed yet": func(f *fixture) {
			f.fold()
			f.set("key", 4, Hot)
			f.must(f.Sync())
			f.stopDead(true)
			f.start()
			f.must(writeBack(f)())
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := startWithHomes(t)
			f.setAway("key")
			race(f)
			f.mustHaveHome("key", true)
			f.verify()
			f.compact()
			f.verify()
		})
	}
}

func TestHomeOfAnotherKeyIsLeftAlone(t *testing.T) {
	f := startWithHomes(t)
	var other pack.Entry
	other.Parse(pack.AppendEntry(nil, pack.Put, 0, []byte("other"), []byte("its value"), nil))
	id := f.home("key")
	foreign := pack.AppendHome(nil, id, pack.Stamp{}, &other)
	f.must(f.drive.Store(id.Key(), foreign))
	f.known["key"] = true
	for _, change := range []func(){func() {}, func() { f.set("key", 40, Hot) }, func() { f.unset("key") }} {
		change()
		f.compact()
		if f.verify(); string(f.image()[id]) != string(foreign) {
			t.Fatal("the other key's home was changed")
		}
	}
}

func TestSweepLeavesAHomeThatWasReplacedMeanwhile(t *testing.T) {
	f := startWithHomes(t)
	f.set("key", 40, Hot)
	f = f.afterCut(recordsOf(record.Log))
	f.tap.afterRead = func(id record.ID) {
		if id == f.home("key") {
			f.tap.afterRead = nil
			f.set("key", 40, Hot)
			f.compact()
		}
	}
	if f.must(f.sweep()); f.Stats().Maintenance.WrittenBack != 1 {
		t.Fatal("write-back did not replace the lost home during the sweep")
	}
	f.verify()
}

func TestStalledReadGetsItsValue(t *testing.T) {
	key := numberedKey(5)
	reads := map[string]func(*DB) ([]byte, error){
		"Get": func(db *DB) ([]byte, error) { return db.Get([]byte(key)) },
		"iterator": func(db *DB) ([]byte, error) {
			found, err := readContents(db)
			return []byte(found[key]), err
		},
	}
	for name, read := range reads {
		for kind, placement := range map[record.Kind]Placement{record.Home: Hot, record.Log: Cold, record.Object: Cold} {
			t.Run(fmt.Sprint(name, " at a ", kind), func(t *testing.T) {
				f := startTapped(t)
				f.setAll(200, 40, placement)
				f.fold()
				old := f.want[key]
				var got []byte
				finish := f.pauseIn(ofKind(simkv.OpRetrieve, kind), func() (err error) {
					got, err = read(f.DB)
					return err
				})
				f.setAll(200, 40, placement)
				f.compact()
				f.unset(key)
				f.compact()
				if err := finish(); err != nil || string(got) != old {
					t.Errorf("got %q, %v; want %q", got, err, old)
				}
				f.verify()
			})
		}
	}
}

func TestCollectionIgnoresWritesThatMayBeLost(t *testing.T) {
	f := startTapped(t)
	f.setAll(64, 52, Cold) // eight to a pack
	for i := 0; i < 64; i += 8 {
		f.unset(numberedKey(i))
	}
	f.fold()
	before := maps.Clone(f.want)
	var b Batch
	for i := 1; i < 64; i += 8 {
		b.Delete([]byte(numberedKey(i)))
		delete(f.want, numberedKey(i))
	}
	f.must(f.Apply(&b))
	f.must(f.collect(scheduler.Compacted))
	if f.Stats().Maintenance.PacksTrimmed == 0 {
		t.Fatal("no pack was trimmed")
	}
	_, m := f.newest()
	replayFrom := m.LogStart
	allButTrims := func(id record.ID) bool { return id.Kind != record.Log || id.Number >= replayFrom }
	g := f.afterCut(allButTrims)
	f.must(g.holds(g.DB, before))

	// Now the deletes are in the index, but in no manifest yet.
	f.commits.Rotate()
	trimmed := f.Stats().Maintenance.PacksTrimmed
	f.cutEverywhere(func() error {
		return f.catalog.Do(func() error {
			_, flushErr := f.flusher.FlushImmutable()
			_, compactErr := f.flusher.CompactIndex(scheduler.Compacted.Urge)
			_, err := f.collector.Step(scheduler.Compacted.Collect)
			return cmp.Or(flushErr, compactErr, err)
		})
	}, before, f.want)
	g = f.afterCut(allButTrims)
	f.must(g.holds(g.DB, before, f.want))
	if f.verify(); f.Stats().Maintenance.PacksTrimmed == trimmed {
		t.Error("no pack was trimmed a second time")
	}
}

func TestEntriesOfAnAbortedCompactionSurviveTheirLog(t *testing.T) {
	f := startTapped(t)
	f.setAll(200, 40, Cold)
	f.fold()
	aborts := f.Stats().Maintenance.Aborts
	tombstone := f.origin.First(record.Log).Plus(f.commits.Log().End())
	f.unset(numberedKey(7))
	f.toIndex()
	f.must(f.collect(scheduler.Goal{}))
	if _, m := f.newest(); f.Stats().Maintenance.Aborts == aborts || m.LogStart != f.commits.Log().End() {
		t.Fatal("the flush was no abort, or did not move the replay position")
	}
	records := f.tap.losing(everyRecord)
	delete(records, tombstone)
	f.twin(records).withTap().verify()
}

func TestFailedLogRecordIsRetriedUnderItsNumber(t *testing.T) {
	for _, depth := range []int{1, 8} {
		f := startManual(t, simkv.Config{Volatile: true, Limits: &device.Limits{QueueDepth: depth}}, Options{MemtableSize: 16 << 10})
		f.failOn(onRecord(simkv.OpStore, f.origin.First(record.Log)), simkv.Fault{Err: ErrNoSpace})
		f.set("acknowledged", 3<<20, Cold)
		f.mustFail(f.Sync(), ErrNoSpace)
		f.mustFail(f.Sync(), ErrNoSpace)
		f.mustFail(f.trySet("refused", 1, Cold), ErrNoSpace)
		f.verify()
		f.drive.SetHook(nil)
		f.set("later", 1, Cold)
		f.must(f.Sync())
		f.stopDead(false)
		f.start()
		f.verify()
	}
}

func TestLongRangeDeleteIsWholeAtEveryCut(t *testing.T) {
	f := blankManual(t, simkv.Config{Capacity: 1 << 20}, Options{MemtableSize: 1 << 10}).withTap()
	f.setAll(200, 1, Hot)
	f.set("padding", 100<<10, Cold)
	f.compact()
	before := maps.Clone(f.want)
	f.unsetRange(numberedKey(10), numberedKey(190))
	f.drive.SetCapacity(f.Space().Used * 8 / 7) // only the reserve is left
	manifests := f.Stats().Maintenance.Manifests
	f.commits.Rotate()
	f.cutEverywhere(func() error {
		err := f.step(f.flusher.FlushImmutable)
		for err == nil && f.catalog.Index().NeedsExpansion() {
			err = f.compactIndex(scheduler.Busy)
		}
		return err
	}, before, f.want)
	if f.verify(); f.Stats().Maintenance.Manifests < manifests+3 {
		t.Error("the range was deleted in one step")
	}
}
