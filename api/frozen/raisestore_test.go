package frozen

import (
	"bytes"
	"log/slog"
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

var format1Archives = []string{"clean", "unclean", "shared", "array", "flexspace", "tablefs"}

// onCopies runs a test on a copy of each archive's device, whose power can be cut.
func onCopies(t *testing.T, archives []string, test func(*testing.T, *simkv.Device, *expected)) {
	for _, archive := range archives {
		t.Run(archive, func(t *testing.T) {
			f, want := unpack(t, "testdata/v1/"+archive+".tar.gz")
			from, err := device.Open(want.in(f.restore(t)), device.OpenExisting)
			must(t, err)
			to, err := simkv.NewMemory(simkv.Config{Volatile: true})
			must(t, err)
			for key, value := range deviceRecords(t, from) {
				must(t, to.Store([]byte(key), value))
			}
			must(t, from.Close(), to.Flush())
			test(t, to, &want)
		})
	}
}

// deviceRecords returns all that a device has. Of an array, that is the records of its unnamed store.
func deviceRecords(t *testing.T, dev device.Device) files {
	var keys [][]byte
	if drive, ok := dev.(*simkv.Device); ok {
		keys = drive.Keys()
	} else {
		for kind := range 256 {
			must(t, dev.List(device.Prefix{byte(kind)}, func(key []byte) error {
				keys = append(keys, bytes.Clone(key))
				return nil
			}))
		}
	}
	records := files{}
	for _, key := range keys {
		value, err := dev.Retrieve(key, nil)
		must(t, err)
		records[string(key)] = value
	}
	return records
}

// firstStoresFormat reads the version in the superblock of the store that has no name, as the first release does.
func firstStoresFormat(t *testing.T, dev device.Device) byte {
	const superblock, versionAt = 0xE0, 4 + len("KVRangeDB")
	value, err := dev.Retrieve(append([]byte{superblock}, make([]byte, 15)...), nil)
	must(t, err)
	return value[versionAt]
}

// raiseLog calls itself for each line that says that a store was raised.
type raiseLog func()

func (heard raiseLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("raised the store's format")) && bytes.Contains(line, []byte("from=1 to=2")) {
		heard()
	}
	return len(line), nil
}

func (heard raiseLog) options(readOnly bool) *kvrangedb.Options {
	return &kvrangedb.Options{ReadOnly: readOnly, MustExist: true, Logger: slog.New(slog.NewTextHandler(heard, nil))}
}

// openAndClose returns how often the open logged a raise.
func openAndClose(t *testing.T, dev device.Device, readOnly bool) (raises int) {
	db, err := kvrangedb.OpenDevice(dev, raiseLog(func() { raises++ }).options(readOnly))
	must(t, err)
	must(t, db.Close())
	return raises
}

// verifyOn holds every store of a device to what it should have, and runs the checker.
func verifyOn(t *testing.T, dev device.Device, want *expected) {
	stores := want.Stores
	if len(stores) == 0 {
		stores = []expectedStore{{}} // a tenant's, whose keys are not listed
	}
	for _, store := range stores {
		db, err := kvrangedb.OpenDevice(dev, &kvrangedb.Options{Name: store.Name, ReadOnly: true})
		must(t, err)
		if len(want.Stores) > 0 {
			verifyRecords(t, db, store)
		}
		report, err := db.Check(t.Context(), nil)
		must(t, err, db.Close())
		if len(report.Damage) > 0 || report.Keys == 0 {
			t.Fatalf("the check of store %q gave %+v", store.Name, report)
		}
	}
}

func TestOnlyTheFirstWriterRaisesAStore(t *testing.T) {
	onCopies(t, format1Archives, func(t *testing.T, dev *simkv.Device, want *expected) {
		before := deviceRecords(t, dev)
		raises := openAndClose(t, dev, true)
		verifyOn(t, dev, want)
		if raises != 0 || firstStoresFormat(t, dev) != 1 || !deviceRecords(t, dev).equal(before) {
			t.Fatalf("readers logged %d raises, left format %d, or changed a record", raises, firstStoresFormat(t, dev))
		}
		for _, wantRaises := range []int{1, 0} {
			raises := openAndClose(t, dev, false)
			if raises != wantRaises || firstStoresFormat(t, dev) != 2 {
				t.Fatalf("a writer logged %d raises, want %d, and left format %d", raises, wantRaises, firstStoresFormat(t, dev))
			}
			verifyOn(t, dev, want)
		}
	})
}

// A reader's open does all that a writer's does before the raise, but for taking an epoch.
func TestARaiseCostsTheSameForEveryStore(t *testing.T) {
	const mostCommands = 24
	type commands struct{ reads, writes, flushes, lists int }
	unshared := map[string]commands{}
	onCopies(t, format1Archives, func(t *testing.T, frozen *simkv.Device, _ *expected) {
		dev := frozen.CutPower(nil)
		reader, err := kvrangedb.OpenDevice(dev, &kvrangedb.Options{ReadOnly: true})
		must(t, err)
		toRead, isShared := dev.Counters(), reader.Stats().Replica
		must(t, reader.Close())

		var toRaise device.Counters
		dev = frozen.CutPower(nil)
		writer, err := kvrangedb.OpenDevice(dev, raiseLog(func() { toRaise = dev.Counters() }).options(false))
		must(t, err)
		must(t, writer.Close())

		more := commands{int(toRaise.Reads) - int(toRead.Reads), int(toRaise.Writes), int(toRaise.Flushes), int(toRaise.Lists)}
		t.Logf("with %d records: %+v", len(frozen.Keys()), more)
		if more.writes == 0 || more.lists > 0 || max(0, more.reads)+more.writes+more.flushes > mostCommands {
			t.Errorf("the raise took %+v", more)
		}
		if !isShared {
			unshared[t.Name()] = more
		}
	})
	for one := range maps.Values(unshared) {
		for other := range maps.Values(unshared) {
			if one != other {
				t.Fatalf("the raises differ: %+v", unshared)
			}
		}
	}
}

// cutWritableOpenAt cuts the power before the nth command of an open that is not a read. It returns nil if the open
// ends before that.
func cutWritableOpenAt(t *testing.T, dev *simkv.Device, n int64, keep func() bool) *simkv.Device {
	var commands atomic.Int64
	var after atomic.Pointer[simkv.Device]
	dev.SetHook(func(command simkv.Command) simkv.Fault {
		if command.Op != simkv.OpRetrieve && command.Op != simkv.OpExist && commands.Add(1) == n {
			after.Store(dev.CutPower(keep))
		}
		return simkv.Fault{}
	})
	db, err := kvrangedb.OpenDevice(dev, nil)
	cut := after.Load()
	if cut == nil {
		must(t, err)
	}
	if err == nil {
		_ = db.Close() // it fails from a cut on
	}
	return cut
}

func TestAPowerCutAtEachCommandOfAStoresRaise(t *testing.T) {
	// Tenants have a test of their own, and in memory an array's store is like any other.
	onCopies(t, []string{"clean", "unclean", "shared"}, func(t *testing.T, frozen *simkv.Device, want *expected) {
		t.Parallel()
		rng, cutsByFormat := rand.New(rand.NewPCG(1, 2)), map[byte]int{}
		for _, percentKept := range []int{0, 50, 100} {
			for n := int64(1); ; n++ {
				dev := cutWritableOpenAt(t, frozen.CutPower(nil), n, func() bool { return rng.IntN(100) < percentKept })
				if dev == nil {
					break
				}
				format := firstStoresFormat(t, dev)
				cutsByFormat[format]++
				verifyOn(t, dev, want)
				raises := openAndClose(t, dev, false)
				if firstStoresFormat(t, dev) != 2 || raises != int(2-format) {
					t.Fatalf("cut at command %d: format %d became %d, with %d raises", n, format, firstStoresFormat(t, dev), raises)
				}
				verifyOn(t, dev, want)
			}
		}
		t.Logf("cuts by the format that they left: %v", cutsByFormat)
		if len(cutsByFormat) != 2 {
			t.Error("the cuts did not fall on both sides of the raise")
		}
	})
}
