package fscore

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// A collected store is a replica whose snapshots all go stale at one read, until it is refreshed.
type collected struct {
	*kvtest.Store
	readsLeft int // negative for no end
}

func (c *collected) Follows() bool  { return true }
func (c *collected) Refresh() error { c.readsLeft = -1; return nil }

func (c *collected) read() error {
	if c.readsLeft == 0 {
		return storeerr.ErrStale
	}
	c.readsLeft--
	return nil
}

func (c *collected) Snapshot() (kv.Snapshot, error) {
	return collectedSnapshot{c.Fork(), c}, nil
}

type collectedSnapshot struct {
	kv.Store
	of *collected
}

func (collectedSnapshot) Close() error { return nil }

func (s collectedSnapshot) AppendValue(dst, key []byte) ([]byte, error) {
	if err := s.of.read(); err != nil {
		return nil, err
	}
	return s.Store.AppendValue(dst, key)
}

func (s collectedSnapshot) GetMany(keys [][]byte) ([][]byte, error) {
	if err := s.of.read(); err != nil {
		return nil, err
	}
	return s.Store.GetMany(keys)
}

func (s collectedSnapshot) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	it, err := s.Store.NewIter(opts)
	return collectedIterator{it, s.of}, err
}

type collectedIterator struct {
	kv.Iterator
	of *collected
}

func (it collectedIterator) Value() ([]byte, error) {
	if err := it.of.read(); err != nil {
		return nil, err
	}
	return it.Iterator.Value()
}

func TestAReplicaHidesAStaleSnapshotAtAnyRead(t *testing.T) {
	ok := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	store := &collected{Store: kvtest.New()}
	writer, err := Open(store.Store, Options{})
	ok(err)
	names, data := []string{"a", "b", "c"}, bytes.Repeat([]byte("0123456"), 50_000)
	for _, name := range names {
		n, err := writer.Create(writer.Root(), name, Spec{Mode: TypeRegular})
		ok(err)
		ok(writer.Write(n, data, 0))
	}
	ok(writer.Close())
	fs, err := Open(store, Options{})
	ok(err)
	defer fs.Close()

	for reads := 0; store.readsLeft <= 0; reads++ {
		store.readsLeft = reads
		var listed []string
		ok(fs.List(fs.Root(), ListOptions{Nodes: true}, func(e *Entry) bool {
			n, err := e.Node()
			ok(err)
			fs.Release(n)
			listed = append(listed, string(e.Name))
			return true
		}))
		n, err := fs.Lookup(fs.Root(), "b")
		ok(err)
		got := make([]byte, len(data))
		_, err = fs.Read(n, got, 0)
		ok(err)
		fs.Release(n)
		if !slices.Equal(listed, names) || !bytes.Equal(got, data) || fs.NodeCount() != 1 {
			t.Fatalf("stale after %d reads: listed %q, read %.20q, and holds %d nodes", reads, listed, got, fs.NodeCount())
		}
	}
}

func TestALostStoreIsESTALE(t *testing.T) {
	for _, err := range []error{storeerr.ErrFenced, storeerr.ErrStale} {
		if got := Errno(fmt.Errorf("reading: %w", err)); !errors.Is(got, syscall.ESTALE) {
			t.Errorf("%v gives %v", err, got)
		}
	}
}
