package tablefs

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// recordsRead returns the device keys that do reads, in order.
func recordsRead(dev *simkv.Device, do func()) (keys [][]byte) {
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op == simkv.OpRetrieve {
			keys = append(keys, slices.Clone(c.Key))
		}
		return simkv.Fault{}
	})
	defer dev.SetHook(nil)
	do()
	return slices.CompactFunc(keys, bytes.Equal)
}

// damageMiddleOfIndex removes the index block that has the middle key of db. Beyond repair, also its run's parity.
func damageMiddleOfIndex(t *testing.T, db *kvrangedb.DB, dev *simkv.Device, beyondRepair bool) {
	walk := func() error {
		it, err := db.NewIter(&kvrangedb.IterOptions{KeysOnly: true})
		must(t, err)
		for ok := it.First(); ok; {
			ok = it.Next()
		}
		return errors.Join(it.Err(), it.Close())
	}
	must(t, walk()) // loads the views, so that only blocks are read from here on
	blocks := recordsRead(dev, func() { must(t, walk()) })
	middle := len(blocks) / 2
	must(t, dev.Delete(blocks[middle]))
	if beyondRepair {
		parity := recordsRead(dev, func() { must(t, walk()) })[middle+1]
		must(t, errors.Join(dev.Delete(blocks[middle]), dev.Delete(parity)))
		wantErr(t, "a scan", walk(), kvrangedb.ErrCorrupt)
	}
}

func TestRemovingAFileRemovesTheDamageToItsIndex(t *testing.T) {
	for _, beyondRepair := range []bool{false, true} {
		t.Run(fmt.Sprint("beyond repair ", beyondRepair), func(t *testing.T) {
			dev, err := simkv.NewMemory(simkv.Config{})
			must(t, err)
			opts := &kvrangedb.Options{MemtableSize: 1 << 10, IndexCacheSize: -1}
			fsys := openOn(t, dev, opts)
			contents := randomBytes(rand.New(rand.NewPCG(1, 2)), 16<<20)
			must(t, errors.Join(fsys.WriteFile("large", contents, 0o644), fsys.Sync(), fsys.db.Compact(t.Context())))
			must(t, errors.Join(fsys.Close(), fsys.db.Close()))
			fsys = openOn(t, dev, opts)
			defer fsys.db.Close()
			damageMiddleOfIndex(t, fsys.db, dev, beyondRepair)

			must(t, fsys.Remove("large"))
			for i := range 100 { // many memtables
				must(t, fsys.WriteFile(nth(i), contents[i:][:100], 0o644))
			}
			must(t, errors.Join(fsys.Sync(), fsys.db.Compact(t.Context())))
			_, err = fsys.Stat("large")
			wantErr(t, "stat", err, fs.ErrNotExist)
			if got, err := fsys.ReadFile(nth(7)); err != nil || !bytes.Equal(got, contents[7:][:100]) {
				t.Errorf("a later file has %d bytes, %v", len(got), err)
			}
			must(t, fsys.Close())
			requireSound(t, fsys.db)
			report, err := fsys.db.Check(t.Context(), nil)
			if must(t, err); len(report.Damage) > 0 {
				t.Errorf("the store's check finds %v", report.Damage)
			}
			if used := fsys.db.Space().Used; used > int64(len(contents))/10 {
				t.Errorf("%d bytes are still in use", used)
			}
		})
	}
}
