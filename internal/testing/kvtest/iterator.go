package kvtest

import (
	"errors"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/internal/kv"
)

type iterator struct {
	store *Store
	opts  kv.IterOptions
	rows  btree.MapIter[string, row]
	valid bool
}

func (it *iterator) land(found bool) bool {
	it.valid = found && it.rows.Key() >= string(it.opts.LowerBound) &&
		(it.opts.UpperBound == nil || it.rows.Key() < string(it.opts.UpperBound))
	return it.valid
}

func (it *iterator) First() bool { return it.Seek(nil) }

func (it *iterator) Last() bool {
	if it.opts.UpperBound != nil && it.rows.Seek(string(it.opts.UpperBound)) {
		return it.land(it.rows.Prev())
	}
	return it.land(it.rows.Last())
}

func (it *iterator) Seek(key []byte) bool {
	return it.land(it.rows.Seek(max(string(key), string(it.opts.LowerBound))))
}

func (it *iterator) Next() bool   { return it.land(it.valid && it.rows.Next()) }
func (it *iterator) Key() []byte  { return []byte(it.rows.Key()) }
func (it *iterator) Tag() []byte  { return it.rows.Value().tag }
func (it *iterator) Err() error   { return nil }
func (it *iterator) Close() error { return nil }

func (it *iterator) Value() ([]byte, error) {
	if it.opts.KeysOnly || !it.valid {
		return nil, errors.New("kvtest: Value of an iterator that is key-only or at no entry")
	}
	r := it.rows.Value()
	if r.damaged {
		return nil, damageError(it.Key())
	}
	it.store.mu.Lock()
	defer it.store.mu.Unlock()
	it.store.counts.IterValues++
	it.store.counts.BytesRead += int64(len(r.value))
	return r.value, nil
}
