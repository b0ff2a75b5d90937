// Package storetest checks that a store gives right results on a device. It is for the tests of a back end, after
// those of package devicetest, which check the device by itself.
//
// A [History] is a seeded random sequence of writes, range deletes, transactions, snapshots, reads, scans in both
// directions, compactions and reopenings. It runs on a store and on an ordered map in memory, and every result must
// be the same. A failure names the seed and the step.
//
//	func TestHistory(t *testing.T) {
//		h := storetest.History{Seed: 1, Steps: 3000, Keys: 1000}
//		h.Options.MemtableSize = 16 << 10 // small, so that maintenance has work to do
//		h.Run(t, openEmptyDevice(t))
//	}
//
// A history has one writer and no crashes. Which operations a seed gives may change from one release to the next.
package storetest

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const (
	defaultPackSize = 4096
	minPackSize     = 16 // below which the generator has no room for its kinds of value
)

// History describes a run. One seed gives the same operations whatever the device and the options.
type History struct {
	Seed uint64
	// Steps is how many operations there are, and Keys about how many different keys they use.
	Steps, Keys int
	// PackSize scales the values. 0 means 4096.
	PackSize int
	// Options is what the store is opened with.
	Options kvrangedb.Options
	// Open opens the store, each time that the history does. Nil means [kvrangedb.OpenDevice].
	Open func(device.Device, *kvrangedb.Options) (*kvrangedb.DB, error)
	// Between, if set, is called after each step. It must not change what the store holds.
	Between func(*kvrangedb.DB) error
}

// Run runs the history on dev, which must be empty and stays open. It returns the sum of what maintenance did.
func (h History) Run(t testing.TB, dev device.Device) kvrangedb.MaintenanceStats {
	t.Helper()
	if h.Keys <= 0 {
		t.Fatalf("storetest: Keys is %d, and must be positive", h.Keys)
	}
	if h.Open == nil {
		h.Open = kvrangedb.OpenDevice
	}
	if h.PackSize == 0 {
		h.PackSize = defaultPackSize
	}
	if h.PackSize < minPackSize {
		t.Fatalf("storetest: PackSize is %d, and must be 0 or at least %d", h.PackSize, minPackSize)
	}
	r := &run{History: h, Gen: testgen.New(h.Seed, h.Keys, h.PackSize), t: t, dev: dev, oracle: newOracle()}
	r.open()
	defer func() {
		r.closeSnapshots(0)
		_ = r.db.Close() // it is closed already, unless the test has failed
	}()
	for r.step = 0; r.step < h.Steps; r.step++ {
		r.takeStep()
		if h.Between != nil {
			r.must(h.Between(r.db))
		}
	}
	r.reopen()
	r.compareAll()
	r.close()
	return r.done
}

type run struct {
	History History
	*testgen.Gen
	t         testing.TB
	dev       device.Device
	db        *kvrangedb.DB
	oracle    oracle
	snapshots []snapshots
	step      int
	done      kvrangedb.MaintenanceStats
}

type snapshots struct {
	ours   *kvrangedb.Snapshot
	theirs oracle
}

func (r *run) must(err error) {
	if err != nil {
		r.t.Helper()
		r.t.Fatalf("seed %d, step %d: %v", r.History.Seed, r.step, err)
	}
}

func (r *run) same(what string, key, got, want []byte) {
	if !bytes.Equal(got, want) {
		r.t.Helper()
		r.t.Fatalf("seed %d, step %d: %s at %q is %.40q (%d bytes), want %.40q (%d bytes)",
			r.History.Seed, r.step, what, key, got, len(got), want, len(want))
	}
}

func (r *run) open() {
	var err error
	r.db, err = r.History.Open(r.dev, &r.History.Options)
	r.must(err)
}

func (r *run) close() {
	r.closeSnapshots(0)
	r.must(r.db.Close())
	m, d := r.db.Stats().Maintenance, &r.done
	if m.Failures > 0 {
		r.must(errors.New(m.LastFailure))
	}
	d.Flushes, d.Aborts, d.Minors, d.Folds = d.Flushes+m.Flushes, d.Aborts+m.Aborts, d.Minors+m.Minors, d.Folds+m.Folds
	d.Majors, d.Splits, d.Merges, d.WrittenBack = d.Majors+m.Majors, d.Splits+m.Splits, d.Merges+m.Merges, d.WrittenBack+m.WrittenBack
	d.PacksDeleted, d.PacksTrimmed, d.BytesMoved = d.PacksDeleted+m.PacksDeleted, d.PacksTrimmed+m.PacksTrimmed, d.BytesMoved+m.BytesMoved
	d.BytesReordered += m.BytesReordered
}

func (r *run) reopen() {
	r.close()
	r.open()
}

func (r *run) closeSnapshots(keep int) {
	for len(r.snapshots) > keep {
		r.must(r.snapshots[0].ours.Close())
		r.snapshots = r.snapshots[1:]
	}
}

func (r *run) takeStep() {
	var ours kvrangedb.Reader = r.db
	theirs := r.oracle
	if n := r.IntN(4); n < len(r.snapshots) {
		ours, theirs = r.snapshots[n].ours, r.snapshots[n].theirs
	}
	switch n := r.IntN(2000); {
	case n < 900:
		r.write(1)
	case n < 1100:
		r.write(1 + r.IntN(20))
	case n < 1140:
		r.transact()
	case n < 1600:
		r.compareGets(ours, theirs)
	case n < 1985:
		r.compareScan(ours, theirs)
	case n < 1990:
		snapshot, err := r.db.NewSnapshot()
		r.must(err)
		r.snapshots = append(r.snapshots, snapshots{snapshot, r.oracle.fork()})
		r.closeSnapshots(2)
	case n < 1996:
		r.closeSnapshots(len(r.snapshots) / 2)
	case n < 1998:
		r.must(r.db.Compact(context.Background()))
	default:
		r.compareAll()
		r.reopen()
	}
}

func (r *run) randomPut() (key, value []byte, opts kvrangedb.PutOptions) {
	key, value = r.Key(), r.Value()
	if r.IntN(4) == 0 {
		opts.Placement = kvrangedb.Placement(r.IntN(int(kvrangedb.Inline) + 1))
		opts.Tag = value[:min(len(value), r.IntN(kvrangedb.MaxTagSize+1))]
	}
	return key, value, opts
}

func (r *run) write(ops int) {
	var ours kvrangedb.Batch
	// Now and then deletes take over for a while, so that the index also shrinks.
	deletes := 25
	if r.step/max(1, r.History.Steps/8)%4 == 3 {
		deletes = 90
	}
	for range ops {
		switch n := r.IntN(100); {
		case n < deletes && r.IntN(4000/deletes) == 0:
			start, end := r.Range()
			ours.DeleteRange(start, end)
			r.oracle.deleteRange(start, end)
		case n < deletes:
			key := r.Key()
			ours.Delete(key)
			r.oracle.delete(key)
		default:
			key, value, opts := r.randomPut()
			ours.PutWith(key, value, opts)
			r.oracle.put(key, value, opts.Tag)
		}
	}
	r.must(r.db.Apply(&ours))
}

func (r *run) transact() {
	theirs, abandon := r.oracle.fork(), errors.New("abandoned")
	err := r.db.Update(func(tx *kvrangedb.Tx) error {
		for range 1 + r.IntN(12) {
			key, value, opts := r.randomPut()
			switch r.IntN(5) {
			case 0:
				r.must(tx.Delete(key))
				theirs.delete(key)
			case 1:
				r.compareScan(tx, theirs)
			default:
				r.must(tx.PutWith(key, value, opts))
				theirs.put(key, value, opts.Tag)
			}
			got, err := tx.Get(key)
			r.compareGet(theirs, key, got, err)
		}
		if r.IntN(4) == 0 {
			return abandon
		}
		r.oracle = theirs
		return nil
	})
	if !errors.Is(err, abandon) {
		r.must(err)
	}
}
