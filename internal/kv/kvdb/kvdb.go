// Package kvdb presents a kvrangedb.DB as a kv.Store. It adds no copy, lock or allocation.
package kvdb

import (
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// New returns db as a kv.Store. The caller keeps and closes db.
func New(db *kvrangedb.DB) kv.Store { return store{db} }

type store struct{ *kvrangedb.DB }

func (s store) NewIter(opts kv.IterOptions) (kv.Iterator, error) { return newIter(s.DB, opts) }

func newIter(r kvrangedb.Reader, opts kv.IterOptions) (kv.Iterator, error) {
	it, err := r.NewIter(&kvrangedb.IterOptions{
		LowerBound: opts.LowerBound, UpperBound: opts.UpperBound, ScanLength: opts.ScanLength, KeysOnly: opts.KeysOnly,
	})
	if err != nil {
		return nil, err
	}
	return it, nil
}

func (s store) NewBatch() kv.Batch     { return new(batch) }
func (s store) Apply(b kv.Batch) error { return s.DB.Apply(&b.(*batch).Batch) }

type batch struct{ kvrangedb.Batch }

func (b *batch) Put(key, value []byte, opts kv.PutOptions) { b.PutWith(key, value, opts) }
