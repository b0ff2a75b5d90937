package kvrangedb

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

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

// mayStay reports whether damage explains why a record is left: a home that no entry leads to any more, or a fence
// that no longer looks like one.
func (s *simulation) mayStay(id record.ID) bool {
	damaged := slices.Contains(s.everDamaged, id)
	if id.Kind == record.Home {
		return damaged || s.lostEntries
	}
	return damaged && id.Kind == record.Log && s.opts.Shared
}
