package kvrangedb

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// claimWaste reports scans between two keys, which have wasted more than any move costs.
func (db *DB) claimWaste(least, greatest []byte) {
	for range 4 {
		db.scattered.Report(least, greatest, scatter.Tally{Values: 1, Reads: 1 << 20})
	}
}

// Ticker is an Interleaver whose stores now and then have their values scanned, and a tick of their worker.
type Ticker struct {
	Interleaver
	db     *DB
	worker *scheduler.Worker
}

// Tick is for between the steps of a history.
func (t *Ticker) Tick(db *DB) error {
	if t.Rand.IntN(100) > 0 {
		return nil
	}
	if db != t.db {
		t.db, t.worker = db, db.scheduler.NewWorker(db.bell, db.tenure.Fenced)
	}
	for range t.Rand.IntN(24) {
		if _, err := readContents(db); err != nil {
			return err
		}
	}
	return t.worker.RunOneTick()
}

const (
	scatteredKeys, scatteredSize = 12_000, 100
	// scatteredEntry is what one takes in a pack.
	scatteredEntry = 7 + len("key-0000000") + scatteredSize
)

// scatteredStore is loaded in random order, and at rest.
type scatteredStore struct {
	*fixture
	worker *scheduler.Worker
	random *rand.Rand
}

func startScattered(t *testing.T, config simkv.Config) *scatteredStore {
	opts := Options{MemtableSize: 1 << 20, Compression: NoCompression, ValueCacheSize: -1}
	s := &scatteredStore{fixture: startManual(t, config, opts), random: rand.New(rand.NewPCG(1, 2))}
	for _, i := range s.random.Perm(scatteredKeys) {
		s.set(numberedKey(i), scatteredSize, Auto)
	}
	s.fold()
	s.worker = s.newWorker()
	s.idle(s.worker, scheduler.CalmTicks+1)
	return s
}

// scan reads n values from a key on, or down from it if n is negative, and returns the reads that that took.
func (s *scatteredStore) scan(from, n int) int {
	s.t.Helper()
	before := s.Stats().ValueReads
	it, err := s.NewIter(&IterOptions{ScanLength: max(n, -n)})
	s.must(err)
	seek, step := it.Seek, it.Next
	if n < 0 {
		seek, step, n = it.SeekLT, it.Prev, -n
	}
	for ok := seek([]byte(numberedKey(from))); ok && n > 0; ok, n = step(), n-1 {
		if value, err := it.Value(); err != nil || string(value) != s.want[string(it.Key())] {
			s.t.Fatalf("key %q has %q, %v", it.Key(), value, err)
		}
	}
	s.must(it.Close())
	return int(s.Stats().ValueReads - before)
}

// scanAndTick does both so many times, and returns the reads of the last scan.
func (s *scatteredStore) scanAndTick(times, from, n int) (reads int) {
	for range times {
		reads = s.scan(from, n)
		s.idle(s.worker, 1)
	}
	return reads
}

func (s *scatteredStore) reordered() int {
	return int(s.Stats().Maintenance.BytesReordered) / scatteredEntry
}

func TestScannedValuesComeIntoOrderAndOthersStay(t *testing.T) {
	for name, c := range map[string]struct {
		drive         simkv.Config
		tooFew, scans int
	}{
		"in memory": {simkv.Config{}, 7, 14},
		"a drive":   {simkv.Config{Profile: "pm983", Untimed: true}, 2, 5},
	} {
		for _, scan := range [][2]int{{3000, 1000}, {4000, -1000}} {
			t.Run(fmt.Sprint(name, scan), func(t *testing.T) {
				s := startScattered(t, c.drive)
				s.scanAndTick(1, 0, scatteredKeys)
				if reads := s.scanAndTick(c.tooFew-1, scan[0], scan[1]); reads < 700 || s.reordered() != 0 {
					t.Fatalf("before the move is paid for, a scan takes %d reads, and %d values have moved", reads, s.reordered())
				}
				s = startScattered(t, c.drive)
				if reads := s.scanAndTick(c.scans, scan[0], scan[1]); reads > 30 || s.reordered() != 1000 {
					t.Fatalf("a scan takes %d reads, and %d values have moved", reads, s.reordered())
				}
				if cost := s.cost(func() { s.scanAndTick(40, scan[0], scan[1]) }); cost.Writes > 0 {
					t.Errorf("values that are in order cost %d more writes", cost.Writes)
				}
				s.verify()
				s.restart()
				s.verify()
			})
		}
	}
}

func TestShortScansAllOverOrderTheStoreOnce(t *testing.T) {
	const length, perPass = 20, scatteredKeys / 20
	s := startScattered(t, simkv.Config{})
	reads := 0
	for range 30 {
		reads = 0
		for range perPass {
			reads += s.scan(s.random.IntN(scatteredKeys), length)
		}
		s.idle(s.worker, 2)
	}
	s.idle(s.worker, scheduler.CalmTicks)
	stats := s.Stats()
	if reads > 2*perPass || stats.Maintenance.BytesMoved > uint64(scatteredKeys*scatteredEntry*11/10) {
		t.Errorf("%d scans take %d reads, after %d bytes have moved", perPass, reads, stats.Maintenance.BytesMoved)
	}
	if stats.GarbageBytes > stats.LiveBytes/2 {
		t.Errorf("%d bytes of garbage stay beside %d live", stats.GarbageBytes, stats.LiveBytes)
	}
	s.verify()
}

func TestValuesThatKeepBeingOverwrittenAreNotReordered(t *testing.T) {
	s := startScattered(t, simkv.Config{})
	for round := range 60 {
		for range 100 {
			s.set(numberedKey(s.random.IntN(1000)), scatteredSize, Auto)
		}
		if round%5 == 0 {
			s.toIndex()
		}
		s.scanAndTick(1, 0, 1000)
	}
	if s.reordered() != 0 {
		t.Errorf("%d values have moved", s.reordered())
	}
	s.toIndex()
	if reads := s.scanAndTick(30, 0, 1000); reads > 30 {
		t.Errorf("when the overwrites have ended, a scan still takes %d reads", reads)
	}
	s.verify()
}

func TestNothingIsReorderedWhereItMustNotBe(t *testing.T) {
	for name, opts := range map[string]Options{"read-only": {ReadOnly: true}, "disabled": {DisableReordering: true}} {
		t.Run(name, func(t *testing.T) {
			s := startScattered(t, simkv.Config{})
			s.given.ReadOnly, s.given.DisableReordering = opts.ReadOnly, opts.DisableReordering
			s.restart()
			for range 20 {
				s.scan(0, 1000)
			}
			if !opts.ReadOnly {
				s.idle(s.newWorker(), 5)
			}
			if reads := s.scan(0, 1000); reads < 700 || s.reordered() != 0 {
				t.Errorf("a scan takes %d reads, and %d values have moved", reads, s.reordered())
			}
		})
	}
}

func TestReorderingKeepsToItsShareOfTheTime(t *testing.T) {
	s := startScattered(t, simkv.Config{})
	clock := s.env.clock.(*testclock.Clock)
	s.claimWaste([]byte(numberedKey(0)), []byte(numberedKey(scatteredKeys)))
	start, busy := clock.Now(), time.Duration(0)
	s.on(ofKind(simkv.OpStore, record.Cold), func() simkv.Fault {
		clock.Advance(10 * time.Millisecond)
		return simkv.Fault{}
	})
	var lastStep time.Duration
	for tick := 0; s.reordered() < scatteredKeys; tick++ {
		if tick == 1000 {
			t.Fatalf("only %d values have moved", s.reordered())
		}
		before := clock.Now()
		s.idle(s.worker, 1)
		lastStep = clock.Now().Sub(before)
		busy += lastStep
		clock.Advance(scheduler.Tick)
	}
	if before, all := busy-lastStep, clock.Now().Sub(start)-lastStep; before == 0 || before > all/4 {
		t.Errorf("the steps before the last took %v of %v", before, all)
	}
}
