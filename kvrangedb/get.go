package kvrangedb

import (
	"cmp"

	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
)

// Get returns the value of key, which is the caller's, or ErrNotFound.
func (db *DB) Get(key []byte) ([]byte, error) { return get(db.queries, key) }

// AppendValue is Get into the caller's buffer. On an error it returns dst, whose spare room it may have used.
func (db *DB) AppendValue(dst, key []byte) ([]byte, error) { return appendValue(db.queries, dst, key) }

// GetMany returns the values that keys had at one moment, with their device reads overlapped. The value of an
// absent key is nil, and an empty value is not.
func (db *DB) GetMany(keys [][]byte) ([][]byte, error) { return getMany(db.queries, keys) }

// In these three, that the source is closed comes before that a key is bad.

func get(from query.Source, key []byte) ([]byte, error) {
	if err := checkKey(key); err != nil {
		return nil, cmp.Or(from.Err(), err)
	}
	return query.Get(from, key)
}

func appendValue(from query.Source, dst, key []byte) ([]byte, error) {
	if err := checkKey(key); err != nil {
		return dst, cmp.Or(from.Err(), err)
	}
	return query.AppendValue(from, dst, key)
}

func getMany(from query.Source, keys [][]byte) ([][]byte, error) {
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return nil, cmp.Or(from.Err(), err)
		}
	}
	return query.GetMany(from, keys)
}
