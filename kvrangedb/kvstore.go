package kvrangedb

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
)

func init() {
	kvdb.New = func(db kvdb.DB) kv.Store { return kvStore{db.(*DB)} }
}

// kvStore is a DB as the file system and FlexSpace see it.
type kvStore struct{ *DB }

var (
	_ kv.Replica      = kvStore{}
	_ kv.Reclaimer    = kvStore{}
	_ kv.ManyAppender = kvStore{}
	_ kv.ManyAppender = kvSnapshot{}
	_ kv.Budgeted     = kvStore{}
	_ kv.Layered      = kvStore{}
)

// layer is a file system on the store, if one holds back its latest operations. A program that has both may sync, copy
// or close the store alone, and those operations must be there.
type layer struct{ flusher atomic.Pointer[func() error] }

func (l *layer) flush() error {
	if flush := l.flusher.Load(); flush != nil && *flush != nil {
		return (*flush)()
	}
	return nil
}

func (s kvStore) SetLayer(flush func() error) { s.layer.flusher.Store(&flush) }

func (s kvStore) NewIter(opts kv.IterOptions) (kv.Iterator, error) { return newKVIter(s.DB, opts) }
func (s kvStore) NewBatch() kv.Batch                               { return new(kvBatch) }
func (s kvStore) Apply(b kv.Batch) error                           { return s.DB.Apply(&b.(*kvBatch).Batch) }
func (s kvStore) Space() kv.Space                                  { return kv.Space(s.DB.Space()) }
func (s kvStore) Follows() bool                                    { return s.follower != nil }
func (s kvStore) SyncsWrites() bool                                { return s.opts.SyncWrites }

func (s kvStore) AppendMany(dst, keys [][]byte) error { return query.AppendMany(s.queries, dst, keys) }

func (s kvStore) Budget() *memory.Budget { return s.opts.Memory.shared() }

func (s kvStore) Reclaim() error {
	if err := s.writable(); err != nil {
		return err
	}
	return s.scheduler.Reclaim()
}

func (s kvStore) Snapshot() (kv.Snapshot, error) {
	at, err := s.NewSnapshot()
	if err != nil {
		return nil, err
	}
	return kvSnapshot{s, at}, nil
}

func newKVIter(r Reader, opts kv.IterOptions) (kv.Iterator, error) {
	it, err := r.NewIter(&IterOptions{
		LowerBound: opts.LowerBound, UpperBound: opts.UpperBound, ScanLength: opts.ScanLength, KeysOnly: opts.KeysOnly,
	})
	if err != nil {
		return nil, err
	}
	return it, nil
}

// The file system places values by this size.
var _ [MaxInlineSize]struct{} = [kv.MaxInline]struct{}{}

type kvBatch struct{ Batch }

var placements = [...]Placement{kv.Auto: Auto, kv.Hot: Hot, kv.Cold: Cold, kv.Inline: Inline}

func (b *kvBatch) Put(key, value []byte, opts kv.PutOptions) {
	b.PutWith(key, value, PutOptions{Placement: placements[opts.Placement], Tag: opts.Tag})
}

// kvSnapshot takes from its Store only what reads no keys.
type kvSnapshot struct {
	kv.Store
	at *Snapshot
}

func (s kvSnapshot) AppendValue(dst, key []byte) ([]byte, error)      { return s.at.AppendValue(dst, key) }
func (s kvSnapshot) GetMany(keys [][]byte) ([][]byte, error)          { return s.at.GetMany(keys) }
func (s kvSnapshot) NewIter(opts kv.IterOptions) (kv.Iterator, error) { return newKVIter(s.at, opts) }
func (s kvSnapshot) AppendMany(dst, keys [][]byte) error {
	return query.AppendMany(&s.at.at, dst, keys)
}
func (s kvSnapshot) Close() error { return s.at.Close() }
