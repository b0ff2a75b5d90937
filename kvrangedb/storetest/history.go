// Package storetest runs seeded random histories on a store and on Pebble, and compares every result. It is for tests.
package storetest

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// History describes a run. One seed gives the same operations whatever the device and the options.
type History struct {
	Seed        uint64
	Steps, Keys int
	// PackSize scales the values. 0 means 4096.
	PackSize int
	Options  kvrangedb.Options
}

// Run runs the history on dev, which must be empty and stays open. It returns the sum of what maintenance did.
func (h History) Run(t testing.TB, dev device.Device) kvrangedb.MaintenanceStats {
	t.Helper()
	oracle, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem(), Logger: quiet{pebble.DefaultLogger}})
	if err != nil {
		t.Fatal(err)
	}
	if h.PackSize == 0 {
		h.PackSize = 4096
	}
	r := &run{History: h, Gen: testgen.New(h.Seed, h.Keys, h.PackSize), t: t, dev: dev, oracle: oracle}
	r.open()
	defer func() {
		r.closeSnapshots(0)
		_ = r.db.Close() // it is closed already, unless the test has failed
		r.must(oracle.Close())
	}()
	for r.step = 0; r.step < h.Steps; r.step++ {
		r.takeStep()
	}
	r.reopen()
	r.compareAll()
	r.close()
	return r.done
}

type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}

type run struct {
	History History
	*testgen.Gen
	t         testing.TB
	dev       device.Device
	db        *kvrangedb.DB
	oracle    *pebble.DB
	snapshots []snapshots
	step      int
	done      kvrangedb.MaintenanceStats
}

type snapshots struct {
	ours   *kvrangedb.Snapshot
	theirs *pebble.Snapshot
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
	r.db, err = kvrangedb.OpenDevice(r.dev, &r.History.Options)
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
}

func (r *run) reopen() {
	r.close()
	r.open()
}

func (r *run) closeSnapshots(keep int) {
	for len(r.snapshots) > keep {
		r.must(errors.Join(r.snapshots[0].ours.Close(), r.snapshots[0].theirs.Close()))
		r.snapshots = r.snapshots[1:]
	}
}

func (r *run) takeStep() {
	var ours kvrangedb.Reader = r.db
	var theirs pebble.Reader = r.oracle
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
		r.snapshots = append(r.snapshots, snapshots{snapshot, r.oracle.NewSnapshot()})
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

// put returns a put, and what the oracle stores for it: the tag's length, the tag and the value.
func (r *run) put() (key, value []byte, opts kvrangedb.PutOptions, stored []byte) {
	key, value = r.Key(), r.Value()
	if r.IntN(4) == 0 {
		opts.Placement = kvrangedb.Placement(r.IntN(3))
		opts.Tag = value[:min(len(value), r.IntN(kvrangedb.MaxTagSize+1))]
	}
	return key, value, opts, slices.Concat([]byte{byte(len(opts.Tag))}, opts.Tag, value)
}

func split(stored []byte) (tag, value []byte) { return stored[1 : 1+stored[0]], stored[1+stored[0]:] }

func (r *run) write(ops int) {
	var ours kvrangedb.Batch
	theirs := r.oracle.NewBatch()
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
			if end == nil {
				end = bytes.Repeat([]byte{0xFF}, 64)
			}
			if start == nil {
				start = []byte{0}
			}
			if bytes.Compare(start, end) < 0 {
				r.must(theirs.DeleteRange(start, end, nil))
			}
		case n < deletes:
			key := r.Key()
			ours.Delete(key)
			r.must(theirs.Delete(key, nil))
		default:
			key, value, opts, stored := r.put()
			ours.PutWith(key, value, opts)
			r.must(theirs.Set(key, stored, nil))
		}
	}
	r.must(errors.Join(r.db.Apply(&ours), theirs.Commit(pebble.NoSync)))
}

func (r *run) transact() {
	theirs, abandon := r.oracle.NewIndexedBatch(), errors.New("abandoned")
	err := r.db.Update(func(tx *kvrangedb.Tx) error {
		for range 1 + r.IntN(12) {
			key, value, opts, stored := r.put()
			switch r.IntN(5) {
			case 0:
				r.must(errors.Join(tx.Delete(key), theirs.Delete(key, nil)))
			case 1:
				r.compareScan(tx, theirs)
			default:
				r.must(errors.Join(tx.PutWith(key, value, opts), theirs.Set(key, stored, nil)))
			}
			got, err := tx.Get(key)
			r.compareGet(theirs, key, got, err)
		}
		if r.IntN(4) == 0 {
			return abandon
		}
		return theirs.Commit(pebble.NoSync)
	})
	if !errors.Is(err, abandon) {
		r.must(err)
	}
}
