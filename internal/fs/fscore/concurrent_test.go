package fscore

import (
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// Few names make the goroutines collide. A deadlock hangs the test, and the check that ends it finds any cycle.
func TestConcurrentChangesKeepATree(t *testing.T) {
	f := openFixture(t, kvtest.New(), Options{SyncInterval: time.Millisecond, BundleTime: 200 * time.Microsecond})
	steps := 8000
	if testing.Short() {
		steps = 800
	}
	var wg sync.WaitGroup
	for seed := range uint64(8) {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 1))
			for range steps {
				if err := f.randomChange(rng); err != nil && Errno(err) == syscall.EIO {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	must(t, f.Close())
	if f.NodeCount() != 1 {
		t.Errorf("%d nodes are left", f.NodeCount())
	}
}

func (f *fixture) randomChange(rng *rand.Rand) error {
	name := func() string { return string(rune('a' + rng.IntN(3))) }
	descend := func() *Node {
		dir := f.Root()
		f.Retain(dir)
		for range rng.IntN(4) {
			if n, err := f.Lookup(dir, name()); err == nil {
				if n.isDir() {
					n, dir = dir, n
				}
				f.Release(n)
			}
		}
		return dir
	}
	dir, other := descend(), descend()
	defer f.Release(dir)
	defer f.Release(other)
	switch op := rng.IntN(12); op {
	case 0, 1, 2:
		n, err := f.Create(dir, name(), Spec{Mode: []uint32{TypeDir, TypeDir, TypeRegular}[op]})
		if err == nil {
			f.Release(n)
		}
		return err
	case 3, 4, 5:
		return f.Rename(dir, name(), other, name(), RenameMode(op-3))
	case 6:
		return f.Rename(dir, name(), dir, name(), RenameMode(rng.IntN(3)))
	case 7, 8:
		return f.remove(dir, name(), op == 7)
	case 9:
		return f.List(dir, ListOptions{Nodes: true}, func(e *Entry) bool {
			n, err := e.Node()
			if err != nil {
				f.t.Error(err)
				return false
			}
			n.Attr()
			f.Release(n)
			return true
		})
	}
	n, err := f.Lookup(dir, name())
	if err != nil {
		return err
	}
	defer f.Release(n)
	if rng.IntN(2) == 0 {
		return f.Link(n, other, name())
	}
	return f.Write(n, []byte("data"), rng.Int64N(100))
}

// A lookup may read a row just before another goroutine changes the file and drops its node.
func TestALookupNeverRevivesAnOldRow(t *testing.T) {
	f := openFixture(t, kvtest.New(), Options{WriteBuffer: -1})
	f.Release(f.make(f.Root(), "log", TypeRegular))
	const writers, appends = 4, 500
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for i := range appends {
				n, err := f.Lookup(f.Root(), "log")
				if err == nil {
					_, err = f.Append(n, binary.BigEndian.AppendUint16(nil, uint16(i)))
					f.Release(n)
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if size := f.at("log").Attr().Size; size != 2*writers*appends {
		t.Errorf("the file has %d bytes", size)
	}

	n := f.make(f.Root(), "file", TypeRegular)
	old, readAt := n.Attr(), f.nodes.clock.Load()
	must(t, f.Write(n, []byte("newer"), 0))
	f.Release(n)
	if f.install(&old, entryPlace(f.Root(), "file"), f.Root(), readAt) != nil {
		t.Error("a row from before the eviction was installed")
	}
}
