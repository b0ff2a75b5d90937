package fscore

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func newBundling(t *testing.T) *fixture {
	return openFixture(t, kvtest.New(), Options{BundleTime: time.Hour})
}

// costOf returns what work, and the sync after it, do to the store.
func (f *fixture) costOf(work func()) kvtest.Counts {
	must(f.t, f.Sync())
	f.kv.TakeCounts()
	work()
	must(f.t, f.Sync())
	return f.kv.TakeCounts()
}

const manyFiles = 100

func TestACreateWritesOnlyItsOwnRow(t *testing.T) {
	f := newBundling(t)
	dir := f.make(f.Root(), "dir", TypeDir)
	c := f.costOf(func() {
		for i := range manyFiles {
			n := f.make(dir, nth(i), TypeRegular)
			_, err := f.SetAttr(n, Change{Fields: FieldMode, Mode: 0o600})
			must(t, err)
		}
	})
	const parentAndCounter = 2
	if c.Puts != manyFiles+parentAndCounter || c.BytesWritten > 50*manyFiles {
		t.Errorf("%d files took %+v", manyFiles, c)
	}
}

func TestAnUnlinkWritesNoOrphan(t *testing.T) {
	for name, c := range map[string]struct {
		bundleTime time.Duration
		heldAWhile bool // as the kernel does
		puts       int64
	}{
		"unused":                  {time.Hour, false, 2},
		"released soon after":     {time.Hour, true, 2},
		"unused, with no bundles": {-1, false, 2 * manyFiles},
	} {
		f := openFixture(t, kvtest.New(), Options{BundleTime: c.bundleTime})
		start := f.kv.Keys()
		for i := range manyFiles {
			f.Release(f.file(f.Root(), nth(i), []byte("contents")))
		}
		cost := f.costOf(func() {
			for i := range manyFiles {
				n := f.at(nth(i))
				if !c.heldAWhile {
					f.Release(n)
				}
				if must(t, f.Unlink(f.Root(), nth(i))); c.heldAWhile {
					f.Release(n)
				}
			}
		})
		if cost.Puts > c.puts || cost.Deletes != 2*manyFiles || !slices.Equal(f.kv.Keys(), start) {
			t.Errorf("%s: %d files took %+v", name, manyFiles, cost)
		}
	}
}

func TestRowPlacements(t *testing.T) {
	for rows, usual := range map[RowPlacement]kv.Placement{InIndex: kv.Inline, InPacks: kv.Cold} {
		f := openFixture(t, kvtest.New(), Options{Rows: rows, BundleTime: time.Hour})
		dir := f.make(f.Root(), "hot", TypeDir)
		_, err := f.SetAttr(dir, Change{Fields: FieldHot, Hot: true})
		must(t, err)
		f.make(dir, "file", TypeRegular)
		link := f.make(f.Root(), "link", TypeSymlink)
		must(t, errors.Join(f.SetXattr(dir, "user.long", make([]byte, kv.MaxInline+1), XattrAny), f.Sync()))
		for key, want := range map[string]kv.Placement{
			string(makeKey(kindEntry, dir.ino, "file")):      kv.Hot,
			string(makeKey(kindEntry, RootIno, "link")):      usual,
			string(makeKey(kindTarget, link.ino, "")):        usual,
			string(makeKey(kindXattr, dir.ino, "user.long")): kv.Cold,
		} {
			if got, _ := f.kv.Placement([]byte(key)); got != want {
				t.Errorf("with rows %d, %q has placement %d, want %d", rows, key, got, want)
			}
		}
	}
}

type syncingStore struct{ *kvtest.Store }

func (syncingStore) SyncsWrites() bool     { return true }
func (syncingStore) SetLayer(func() error) {}

func TestNothingWaitsOnAStoreThatSyncsEachWrite(t *testing.T) {
	store := kvtest.New()
	fs, err := Open(syncingStore{store}, Options{SyncInterval: time.Hour, BundleTime: time.Hour})
	must(t, err)
	defer fs.Close()
	_, err = fs.Create(fs.Root(), "file", Spec{Mode: TypeRegular})
	if must(t, err); requireSound(t, store).Files != 1 {
		t.Error("the file is not in the store")
	}
}

// describe returns every attribute of the root, its directories and their entries.
func (f *fixture) describe() string {
	var all strings.Builder
	var visit func(dir *Node)
	visit = func(dir *Node) {
		fmt.Fprintln(&all, dir.Attr())
		for i := range 6 {
			if n, err := f.Lookup(dir, nth(i)); err == nil {
				fmt.Fprint(&all, i, " ")
				if n.isDir() {
					visit(n)
				} else {
					fmt.Fprintln(&all, n.Attr())
				}
				f.Release(n)
			}
		}
	}
	visit(f.Root())
	return all.String()
}

func TestACrashLeavesTheCountsAndTimesOfOneMoment(t *testing.T) {
	f, rng := newBundling(t), rand.New(rand.NewPCG(1, 2))
	dirs := []*Node{f.make(f.Root(), nth(0), TypeDir), f.make(f.Root(), nth(1), TypeDir)}
	must(t, f.Sync())
	var mu sync.Mutex
	var crashes []*kvtest.Store
	f.kv.OnApply(func() error {
		mu.Lock()
		defer mu.Unlock()
		crashes = append(crashes, f.kv.Fork())
		return nil
	})
	moments := map[string]bool{f.describe(): true}
	for range 2000 {
		dir, name, otherDir, otherName := oneOf(rng, dirs...), nth(rng.IntN(6)), oneOf(rng, dirs...), nth(rng.IntN(6))
		n, err := f.Lookup(dir, name)
		switch action := rng.IntN(5); {
		case err != nil:
			n = f.make(dir, name, oneOf[uint32](rng, TypeRegular, TypeDir, TypeSymlink))
		case action == 0:
			_ = f.Link(n, otherDir, otherName)
		case action == 1:
			_ = f.Rename(dir, name, otherDir, otherName, oneOf(rng, Replace, Exchange))
		case action == 2:
			_ = f.Insert(n, randomBytes(1, rng.IntN(1<<rng.IntN(16))), 0)
		default:
			must(t, f.remove(dir, name, n.isDir()))
		}
		f.Release(n)
		moments[f.describe()] = true
	}
	must(t, f.Close())
	if len(crashes) < 10 || len(crashes) > 200 {
		t.Errorf("2000 operations took %d batches", len(crashes))
	}
	for i, store := range crashes {
		requireSound(t, store)
		if state := openFixture(t, store, Options{}).describe(); !moments[state] {
			t.Fatalf("a crash before batch %d leaves a tree that never was:\n%s", i, state)
		}
	}
}

func TestRunsOfZerosTakeNoRoom(t *testing.T) {
	const kib = 1 << 10
	data, zeros := func(n int) []byte { return randomBytes(1, n) }, func(n int) []byte { return make([]byte, n) }
	for name, c := range map[string]struct {
		contents  []byte
		allocated int64
	}{
		"a small file":      {zeros(64 * kib), 0},
		"a small one's end": {slices.Concat(data(5), zeros(40*kib)), 5},
		"a large file":      {zeros(3<<20 + 5), 5},
		"between data":      {slices.Concat(data(20*kib), zeros(24*kib), data(40*kib), zeros(1<<20), data(kib)), 61 * kib},
		"short runs":        {bytes.Repeat(slices.Concat(data(4*kib), zeros(12*kib)), 8), 128 * kib},
	} {
		for _, piece := range []int{4 * kib, MaxWrite} {
			f := newBundling(t)
			n := f.make(f.Root(), "file", TypeRegular)
			cost := f.costOf(func() {
				for p := range slices.Chunk(c.contents, piece) {
					_, err := f.Append(n, p)
					must(t, err)
				}
			})
			if a := n.Attr(); a.Allocated != c.allocated || cost.BytesWritten > c.allocated+kib || !bytes.Equal(f.contents(n), c.contents) {
				t.Errorf("%s, in pieces of %d: %d bytes are allocated after %+v, or they differ", name, piece, a.Allocated, cost)
			}
		}
	}
}

func TestZerosOverDataFreeIt(t *testing.T) {
	f := newFixture(t)
	n := f.file(f.Root(), "file", randomBytes(1, 1<<20))
	must(t, errors.Join(f.Write(n, make([]byte, 1<<20), 0), f.Sync()))
	if used := f.kv.Space().Used; used > 1<<10 {
		t.Errorf("%d bytes are in use", used)
	}
}
