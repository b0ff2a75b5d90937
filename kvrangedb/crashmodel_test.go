package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// contents is what a store should hold.
type contents map[string]string

// modelWrite is a put, or with ranged a range delete, or else a delete.
type modelWrite struct {
	key, value  []byte
	put, ranged bool
}

func (c contents) apply(batch []modelWrite) {
	for _, w := range batch {
		switch {
		case w.put:
			c[string(w.key)] = string(w.value)
		case w.ranged:
			maps.DeleteFunc(c, func(key, _ string) bool { return index.Range{Start: w.key, End: w.value}.Contains([]byte(key)) })
		default:
			delete(c, string(w.key))
		}
	}
}

// model is the durability contract: the store holds all that was synced, and a prefix of the commits since.
type model struct {
	synced, current contents
	unsynced        [][]modelWrite
}

func (m *model) commit(batch []modelWrite) {
	m.current.apply(batch)
	m.unsynced = append(m.unsynced, batch)
}

func (m *model) sync() {
	for _, batch := range m.unsynced {
		m.synced.apply(batch)
	}
	m.unsynced = nil
}

// recover accepts what a recovery found, if the contract allows it. With durable, that can no longer be lost.
func (m *model) recover(found contents, durable bool) error {
	prefix, longest := maps.Clone(m.synced), -1
	for n := 0; n <= len(m.unsynced); n++ {
		if n > 0 {
			prefix.apply(m.unsynced[n-1])
		}
		if maps.Equal(prefix, found) {
			longest = n
		}
	}
	if longest < 0 {
		return fmt.Errorf("the store holds no prefix of the %d unsynced commits; against the synced ones, %s",
			len(m.unsynced), difference(found, m.synced))
	}
	if m.current, m.unsynced = found, m.unsynced[:longest]; durable {
		m.sync()
	}
	return nil
}

func difference(got, want contents) string {
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if value, ok := got[key]; !ok || value != want[key] {
			return fmt.Sprintf("key %q is %.16q (present: %v), want %.16q", key, value, ok, want[key])
		}
	}
	return fmt.Sprintf("it has %d keys, want %d", len(got), len(want))
}

func readContents(r Reader) (contents, error) {
	it, err := r.NewIter(nil)
	if err != nil {
		return nil, err
	}
	c := contents{}
	var last []byte
	for key, value := range it.All() {
		if bytes.Compare(last, key) >= 0 {
			return nil, errors.Join(fmt.Errorf("key %q follows %q", key, last), it.Close())
		}
		c[string(key)], last = string(value), append(last[:0], key...)
	}
	return c, it.Close()
}

// agrees returns errWrong if a Get of key that succeeds differs from c, and else the Get's failure.
func (c contents) agrees(r Reader, key []byte) error {
	got, err := r.Get(key)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return err
	}
	if want, ok := c[string(key)]; ok != (err == nil) || string(got) != want {
		return fmt.Errorf("%w: Get(%q) = %.16q (present: %v); want %.16q (present: %v)", errWrong, key, got, err == nil, want, ok)
	}
	return nil
}

var errWrong = errors.New("wrong result")

// leaks returns the records on the device that a store which has been swept and compacted has no use for.
func leaks(db *DB) (leaked []record.ID, err error) {
	head, m, err := manifest.Newest(db.dev, db.objects, db.origin.Store)
	if err != nil {
		return nil, err
	}
	stretches, err := ledger.Load(db.objects, m.Ledger)
	if err != nil {
		return nil, err
	}
	version := db.catalog.Index()
	refs := slices.Concat(slices.Collect(version.Objects()), m.Directory, m.Ledger, []record.Ref{head.Body})
	needed := map[record.ID]bool{}
	for _, extent := range db.objects.Extents(refs...) {
		for i := range uint64(extent.Count) {
			needed[extent.First.Plus(i)] = true
		}
	}
	scanner := version.Scan(index.Range{}, nil, nil)
	for e := scanner.Seek(nil, index.Forward); e != nil; e = scanner.Step() {
		needed[db.values.HomeID(e.Key)] = e.Flags&index.Direct != 0
	}
	kinds := []record.Kind{record.Object, record.Object.Copy(), record.Log, record.Cold, record.Home}
	if !db.super.Shared {
		kinds = append(kinds, record.Manifest, record.Manifest.Copy(), record.Hint, record.Hint.Copy())
	}
	for _, kind := range kinds {
		err := db.dev.List(record.Prefix(kind, db.origin.Store), func(key []byte) error {
			id, _ := record.ParseKey(key)
			_, inLedger := stretches.Find(id)
			current := (kind.Original() == record.Manifest || kind.Original() == record.Hint) && (id.Epoch == 0 || id.Epoch >= db.origin.Epoch-1)
			if fence, _ := commitlog.IsFence(db.dev, id); fence && kind == record.Log {
				return nil
			}
			present, err := id.On(db.dev).Exist(key)
			if present && !needed[id] && !inLedger && !current {
				leaked = append(leaked, id)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return leaked, scanner.Err()
}
