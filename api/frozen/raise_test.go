package frozen

import (
	"bytes"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/flexspace"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// A tenant is something of format 1 that lives in a frozen store, and has a format of its own.
type tenant struct {
	archive string
	// rootKey is the key of its root record, in which the byte at versionAt is the version.
	rootKey   string
	versionAt int
	// open opens it and closes it again.
	open   func(*kvrangedb.DB, *slog.Logger) error
	verify func(*testing.T, *kvrangedb.DB, *expected)
}

var tenants = map[string]tenant{"file system": treeTenant, "small space": spaceTenant("small"), "large space": spaceTenant("large")}

var treeTenant = tenant{
	archive: "tablefs", rootKey: "tablefs", versionAt: 11,
	open: func(db *kvrangedb.DB, log *slog.Logger) error {
		fsys, err := tablefs.OpenDB(db, &tablefs.Options{Logger: log})
		if err != nil {
			return err
		}
		return fsys.Close()
	},
	verify: func(t *testing.T, db *kvrangedb.DB, want *expected) {
		report, err := tablefs.Check(t.Context(), db, nil)
		must(t, err)
		// A writer frees the orphans.
		verifyTree(t, db, &expected{Tree: want.Tree, Orphans: min(report.Orphans, want.Orphans)})
	},
}

func spaceTenant(name string) tenant {
	return tenant{
		archive: "flexspace", rootKey: flexspace.KeyPrefix + string(rune(len(name))) + name + "\x00",
		open: func(db *kvrangedb.DB, log *slog.Logger) error {
			space, err := flexspace.OpenWith(db, name, &flexspace.Options{Logger: log})
			if err != nil {
				return err
			}
			return space.Close()
		},
		verify: func(t *testing.T, db *kvrangedb.DB, want *expected) { verifySpace(t, db, name, want.Spaces[name]) },
	}
}

// load copies the frozen store to a device whose power can be cut.
func (c tenant) load(t *testing.T) (*simkv.Device, *expected) {
	f, want := unpack(t, "testdata/v1/"+c.archive+".tar.gz")
	from, err := simkv.OpenDir(want.in(f.restore(t)), simkv.Config{}, device.OpenExisting)
	must(t, err)
	to, err := simkv.NewMemory(simkv.Config{Volatile: true})
	must(t, err)
	for _, key := range from.Keys() {
		value, err := from.Retrieve(key, nil)
		must(t, err, to.Store(key, value))
	}
	must(t, from.Close(), to.Flush())
	return to, &want
}

// openOn opens and closes the store and the tenant, and returns what the tenant logged.
func (c tenant) openOn(dev device.Device, readOnly bool) (logged string, err error) {
	db, err := kvrangedb.OpenDevice(dev, &kvrangedb.Options{ReadOnly: readOnly})
	if err != nil {
		return "", err
	}
	var log strings.Builder
	err = errors.Join(c.open(db, slog.New(slog.NewTextHandler(&log, nil))), db.Close())
	return log.String(), err
}

// inspect verifies the tenant without writing, and returns its version and all that the store holds.
func (c tenant) inspect(t *testing.T, dev device.Device, want *expected) (version byte, records map[string][]byte) {
	db, err := kvrangedb.OpenDevice(dev, &kvrangedb.Options{ReadOnly: true})
	must(t, err)
	defer db.Close()
	c.verify(t, db, want)
	records = allRecords(t, db)
	return records[c.rootKey][c.versionAt], records
}

func allRecords(t *testing.T, db *kvrangedb.DB) map[string][]byte {
	it, err := db.NewIter(nil)
	must(t, err)
	records := map[string][]byte{}
	for key, value := range it.All() {
		records[string(key)] = bytes.Clone(value)
	}
	must(t, it.Err(), it.Close())
	return records
}

func TestTheFirstWriterRaisesOneRecord(t *testing.T) {
	for name, c := range tenants {
		t.Run(name, func(t *testing.T) {
			dev, want := c.load(t)
			logged, err := c.openOn(dev, true)
			version, before := c.inspect(t, dev, want)
			if err != nil || logged != "" || version != 1 {
				t.Fatalf("a reader left format %d, logged %q and gave %v", version, logged, err)
			}

			logged, err = c.openOn(dev, false)
			version, after := c.inspect(t, dev, want)
			if err != nil || strings.Count(logged, "from=1 to=2") != 1 || version != 2 {
				t.Fatalf("the first writer left format %d, logged %q and gave %v", version, logged, err)
			}
			changed := maps.Clone(after)
			maps.DeleteFunc(changed, func(key string, value []byte) bool {
				const counters = "c" // of the file system, which change as its orphans are freed
				return bytes.Equal(value, before[key]) || strings.HasPrefix(key, counters)
			})
			if len(changed) != 1 {
				t.Errorf("it rewrote %q", slices.Sorted(maps.Keys(changed)))
			}

			logged, err = c.openOn(dev, false)
			if err != nil || logged != "" {
				t.Errorf("the second writer logged %q and gave %v", logged, err)
			}
		})
	}
}

func TestAFullDeviceIsRaisedToo(t *testing.T) {
	const filler = "~filler"
	for name, c := range tenants {
		t.Run(name, func(t *testing.T) {
			dev, want := c.load(t)
			dev.SetCapacity(16 << 20)
			db, err := kvrangedb.OpenDevice(dev, nil)
			must(t, err)
			rng, value := rand.NewChaCha8([32]byte{}), make([]byte, 64<<10)
			for i := 0; len(value) > 0; i++ {
				_, _ = rng.Read(value)
				err := db.Put(append([]byte(filler), byte(i), byte(i>>8)), value)
				if errors.Is(err, kvrangedb.ErrNoSpace) {
					value, err = value[:len(value)/4], nil
				}
				must(t, err)
			}
			must(t, c.open(db, nil), db.DeleteRange([]byte(filler), nil), db.Close())
			if version, _ := c.inspect(t, dev, want); version != 2 {
				t.Errorf("the format is %d", version)
			}
		})
	}
}

// cutPowerAt cuts the power before the nth command that is not a read, if the writable open gets that far.
func (c tenant) cutPowerAt(dev *simkv.Device, n int64, keep func() bool) (after *simkv.Device, reached bool) {
	cut := sync.OnceValue(func() *simkv.Device { return dev.CutPower(keep) })
	var commands atomic.Int64
	dev.SetHook(func(command simkv.Command) simkv.Fault {
		if command.Op != simkv.OpRetrieve && command.Op != simkv.OpExist && commands.Add(1) == n {
			cut()
		}
		return simkv.Fault{}
	})
	_, _ = c.openOn(dev, false) // it fails from the cut on
	return cut(), commands.Load() >= n
}

func TestAPowerCutAtEachCommandOfARaise(t *testing.T) {
	for name, c := range tenants {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			frozen, want := c.load(t)
			rng, cutsByVersion := rand.New(rand.NewPCG(1, 2)), map[byte]int{}
			for _, percentKept := range []int{0, 50, 100} {
				for n := int64(1); ; n++ {
					dev, reached := c.cutPowerAt(frozen.CutPower(nil), n, func() bool { return rng.IntN(100) < percentKept })
					if !reached {
						break
					}
					version, _ := c.inspect(t, dev, want)
					cutsByVersion[version]++
					logged, err := c.openOn(dev, false)
					raised, _ := c.inspect(t, dev, want)
					if err != nil || raised != 2 || (logged != "") != (version == 1) {
						t.Fatalf("cut at command %d: format %d became %d, with the log %q and %v", n, version, raised, logged, err)
					}
				}
			}
			t.Logf("cuts by the format that they left: %v", cutsByVersion)
			if len(cutsByVersion) != 2 {
				t.Error("the cuts did not fall on both sides of the raise")
			}
		})
	}
}
