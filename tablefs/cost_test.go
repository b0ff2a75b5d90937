package tablefs

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// reopened returns what fill makes, in a store that was opened anew with both caches off.
func reopened(t *testing.T, fill func(*FS)) *FS {
	dev, err := simkv.NewMemory(simkv.Config{})
	must(t, err)
	fsys := openOn(t, dev, nil)
	fill(fsys)
	must(t, errors.Join(fsys.Close(), fsys.db.Close()))
	fsys = openOn(t, dev, &kvrangedb.Options{IndexCacheSize: -1, ValueCacheSize: -1})
	t.Cleanup(func() { must(t, errors.Join(fsys.Close(), fsys.db.Close())) })
	return fsys
}

func openOn(t *testing.T, dev *simkv.Device, opts *kvrangedb.Options) *FS {
	t.Helper()
	db, err := kvrangedb.OpenDevice(dev, opts)
	must(t, err)
	fsys, err := OpenDB(db, nil)
	must(t, err)
	return fsys
}

func filesPerDir() int { return scaled(1000, 200) }

func hotAndColdDirs(t *testing.T) *FS {
	fsys := reopened(t, func(fsys *FS) {
		must(t, errors.Join(fsys.MkdirAll("top/hot", 0o755), fsys.Mkdir("top/cold", 0o755), fsys.Mark("top/hot", Hot)))
		for _, dir := range []string{"top/hot/", "top/cold/"} {
			must(t, fsys.Mkdir(dir+"subdir", 0o755))
			for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(filesPerDir()) {
				must(t, fsys.WriteFile(dir+nth(i), []byte("contents"), 0o644))
			}
		}
		must(t, errors.Join(fsys.Mark("top/cold/"+nth(0), Hot), fsys.Sync(), fsys.db.Compact(t.Context())))
	})
	for _, dir := range []string{"top/hot", "top/cold"} {
		_, err := fsys.Stat(dir)
		must(t, err)
	}
	return fsys
}

func TestListingNamesAndTypesReadsNoValue(t *testing.T) {
	fsys := hotAndColdDirs(t)
	before := fsys.db.Stats()
	for _, dir := range []string{"top/hot", "top/cold"} {
		entries, err := fsys.ReadDir(dir)
		if err != nil || len(entries) != filesPerDir()+1 || !entries[0].Type().IsRegular() || entries[filesPerDir()].Type() != fs.ModeDir {
			t.Fatalf("%d entries: %v", len(entries), err)
		}
	}
	if after := fsys.db.Stats(); after.ValueReads != before.ValueReads || after.IndexReads == before.IndexReads {
		t.Errorf("%d value reads and %d index reads", after.ValueReads-before.ValueReads, after.IndexReads-before.IndexReads)
	}
}

func TestLstatOfAHotEntryIsOneDeviceRead(t *testing.T) {
	fsys := hotAndColdDirs(t)
	names := []string{"top/cold/" + nth(0)}
	for i := range filesPerDir() {
		names = append(names, "top/hot/"+nth(i))
	}
	before := fsys.db.Stats().Device.Reads
	for _, name := range names {
		if info, err := fsys.Lstat(name); err != nil || info.Size() != 8 {
			t.Fatalf("%s: %v, %v", name, info, err)
		}
	}
	// The store's filter may send a few in a thousand through the index.
	if reads := fsys.db.Stats().Device.Reads - before; reads < uint64(len(names)) || reads > uint64(len(names))*102/100+2 {
		t.Errorf("%d calls took %d device reads", len(names), reads)
	} else {
		t.Logf("%d calls took %d device reads", len(names), reads)
	}
}

func TestColdAttributesComeManyToARead(t *testing.T) {
	fsys := hotAndColdDirs(t)
	before := fsys.db.Stats().ValueReads
	infos, err := fsys.ReadDirInfo("top/cold")
	must(t, err)
	if reads := fsys.db.Stats().ValueReads - before; len(infos) != filesPerDir()+1 || infos[5].Size() != 8 || int(reads) > filesPerDir()/10 {
		t.Errorf("%d entries took %d value reads", len(infos), reads)
	}
}

func TestAnInsertWritesLittle(t *testing.T) {
	size := int64(scaled(32<<20, 2<<20))
	fsys := reopened(t, func(fsys *FS) {
		must(t, fsys.WriteFile("file", randomBytes(rand.New(rand.NewPCG(1, 2)), int(size)), 0o644))
	})
	f, err := fsys.OpenFile("file", os.O_RDWR, 0)
	must(t, err)
	defer f.Close()
	before := fsys.db.Stats().Device.BytesWritten
	must(t, errors.Join(f.Insert([]byte{1}, size/2+1), f.Sync()))
	if written := fsys.db.Stats().Device.BytesWritten - before; written >= 64<<10 {
		t.Errorf("one byte cost %d", written)
	}
}

// A tree that is written a file to each directory in turn, and then aged in no order, is the worst for packed rows.
func TestALongListingOfAnAgedTreeReadsLittle(t *testing.T) {
	const dirs, files = 100, 12
	name := func(i int) string { return nth(i%dirs) + "/" + nth(i/dirs) }
	fsys := reopened(t, func(fsys *FS) {
		rng := rand.New(rand.NewPCG(1, 2))
		for i := range dirs {
			must(t, fsys.Mkdir(nth(i), 0o755))
		}
		for i := range dirs * files {
			must(t, fsys.WriteFile(name(i), randomBytes(rng, 2000), 0o644))
		}
		for _, i := range rng.Perm(dirs * files)[:dirs*files/2] {
			must(t, errors.Join(fsys.Remove(name(i)), fsys.WriteFile(name(i), randomBytes(rng, 2000), 0o600)))
		}
	})
	before := fsys.db.Stats()
	for i := range dirs {
		if infos, err := fsys.ReadDirInfo(nth(i)); err != nil || len(infos) != files {
			t.Fatalf("%d entries: %v", len(infos), err)
		}
	}
	// With no cache, each directory's own row takes a read too.
	after := fsys.db.Stats()
	if reads := after.Device.Reads - before.Device.Reads; reads > dirs*5/2 || after.ValueReads != before.ValueReads {
		t.Errorf("%d directories took %d reads, %d of them for values", dirs, reads, after.ValueReads-before.ValueReads)
	}
}
