package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// lent is the drives of fixtures, by the address of their locations.
var lent sync.Map

type lentDrive struct{ device.Device }

func (lentDrive) Close() error { return nil }

func init() {
	device.Register("fixture", func(address string, _ device.Mode) (device.Device, error) {
		drive, _ := lent.Load(address)
		return lentDrive{drive.(device.Device)}, nil
	})
}

// location names the fixture's drive.
func (f *fixture) location() string {
	address := fmt.Sprintf("%p", f)
	lent.Store(address, f.drive)
	f.t.Cleanup(func() { lent.Delete(address) })
	return "fixture:" + address
}

func startWithData(t *testing.T, opts Options) *fixture {
	t.Helper()
	opts.MemtableSize = 64 << 10
	f := startFixture(t, simkv.Config{}, opts)
	for i := range 1000 {
		f.set(numberedKey(i), mixedSize(i)/4, Placement(i%3))
	}
	return f
}

func TestBackupIsOfOneMomentWhileWritesGoOn(t *testing.T) {
	f := startWithData(t, Options{})
	f.must(f.PutWith([]byte("tagged"), nil, PutOptions{Tag: []byte("tag")}))
	f.want["tagged"] = ""
	atStart, dir := maps.Clone(f.want), filepath.Join(t.TempDir(), "copy")
	var done, total int64
	f.must(f.Backup(context.Background(), dir, func(d, of int64) {
		done, total = d, of
		f.unsetRange(numberedKey(0), numberedKey(900))
		f.set(numberedKey(950), 3000, Auto)
		f.compact()
	}))
	if done != int64(len(atStart)) || total != done {
		t.Errorf("progress ended at %d of %d", done, total)
	}
	f.verify()

	backup, err := Open(dir, &Options{MustExist: true})
	f.must(err)
	defer backup.Close()
	f.must(f.holds(backup, atStart))
	it, err := backup.NewIter(nil)
	f.must(err)
	if it.Last(); string(it.Tag()) != "tag" || backup.Stats().Index.DirectEntries < 300 {
		t.Errorf("the copy has the tag %q, and the index %+v", it.Tag(), backup.Stats().Index)
	}
	f.must(it.Close())
}

func TestInterruptedBackupIsRefusedAndCanBeRunAgain(t *testing.T) {
	for name, interrupt := range map[string]func(to *fixture, cancel func()){
		"cancelled":   func(_ *fixture, cancel func()) { cancel() },
		"power cut":   func(to *fixture, _ func()) { to.drive = to.drive.CutPower(nil) },
		"device full": func(to *fixture, _ func()) { to.drive.SetCapacity(1) },
	} {
		t.Run(name, func(t *testing.T) {
			f := startWithData(t, Options{})
			to := blankFixture(t, simkv.Config{}, Options{})
			ctx, cancel := context.WithCancel(context.Background())
			defer cancel()
			once := sync.OnceFunc(func() { interrupt(to, cancel) })
			err := f.Backup(ctx, to.location(), func(done, _ int64) {
				if done > 500 {
					once()
				}
			})
			if err == nil {
				t.Fatal("the backup succeeded")
			}
			to.drive.SetCapacity(0)
			to.mustFail(to.tryStart(), ErrIncompatible)

			f.unsetRange(numberedKey(0), numberedKey(300))
			f.must(f.Backup(context.Background(), to.location(), nil))
			to.want, to.known = f.want, f.known
			to.start()
			to.verify()
		})
	}
}

func TestBackupLeavesAnExistingStoreAsItWas(t *testing.T) {
	for _, shared := range []bool{false, true} {
		f := startFixture(t, simkv.Config{}, Options{Shared: shared})
		f.set("theirs", 1, Auto)
		to := startFixture(t, simkv.Config{}, Options{})
		to.set("mine", 1, Auto)
		f.mustFail(f.Backup(context.Background(), to.location(), nil), ErrLocked)
		to.must(to.Close())
		before := to.image()
		f.mustFail(f.Backup(context.Background(), to.location(), nil), ErrNotEmpty)
		if !maps.EqualFunc(before, to.image(), bytes.Equal) {
			t.Error("the store's records have changed")
		}
	}
}

func TestBackupStopsAtDamage(t *testing.T) {
	f := startWithData(t, Options{})
	f.must(f.drive.Damage(f.records(record.Home)[0].Key(), func([]byte) []byte { return nil }))
	to := blankFixture(t, simkv.Config{}, Options{})
	if err := f.Backup(context.Background(), to.location(), nil); !errors.Is(err, ErrCorrupt) {
		t.Errorf("got %v", err)
	}
	to.mustFail(to.tryStart(), ErrIncompatible)
}
