package systems

import (
	"bytes"
	"errors"
	"path/filepath"

	"go.etcd.io/bbolt"

	"github.com/kvrangedb/kvr/internal/kv"
)

var boltBucket = []byte("records")

// boltMapSize is mapped at once, since a write that grows the mapping waits for every reader.
const boltMapSize = 1 << 36

func openBolt(site *Site, cfg Config) (Engine, error) {
	db, err := bbolt.Open(filepath.Join(site.Dir, "bolt.db"), 0o644, &bbolt.Options{
		NoSync: !cfg.Synced, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, NoStatistics: true,
		InitialMmapSize: boltMapSize,
	})
	if err != nil {
		return nil, err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucketIfNotExists(boltBucket)
		return err
	})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return boltEngine{db}, nil
}

type boltEngine struct{ db *bbolt.DB }

func (e boltEngine) Put(key, value []byte) error { return e.Write([]Change{{Key: key, Value: value}}) }
func (e boltEngine) Delete(key []byte) error     { return e.Write([]Change{{Key: key, Delete: true}}) }
func (e boltEngine) Sync() error                 { return e.db.Sync() }
func (e boltEngine) Compact() error              { return nil }
func (e boltEngine) Busy() bool                  { return false }
func (e boltEngine) Close() error                { return errors.Join(e.db.Sync(), e.db.Close()) }

func (e boltEngine) Write(changes []Change) error {
	return e.db.Update(func(tx *bbolt.Tx) (err error) {
		bucket := tx.Bucket(boltBucket)
		for _, c := range changes {
			if c.Delete {
				err = bucket.Delete(c.Key)
			} else {
				err = bucket.Put(c.Key, c.Value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (e boltEngine) Get(key, _ []byte, visit func([]byte)) error {
	return e.db.View(func(tx *bbolt.Tx) error {
		value := tx.Bucket(boltBucket).Get(key)
		if value == nil {
			return ErrNotFound
		}
		visit(value)
		return nil
	})
}

func (e boltEngine) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	tx, err := e.db.Begin(false)
	if err != nil {
		return nil, err
	}
	return &boltIterator{tx: tx, cursor: tx.Bucket(boltBucket).Cursor(), lower: opts.LowerBound, upper: opts.UpperBound}, nil
}

// boltIterator adds the bounds that bbolt lacks.
type boltIterator struct {
	tx           *bbolt.Tx
	cursor       *bbolt.Cursor
	lower, upper []byte
	key, value   []byte
}

func (b *boltIterator) arrive(key, value []byte) bool {
	b.key, b.value = key, value
	return key != nil && (b.upper == nil || bytes.Compare(key, b.upper) < 0)
}

func (b *boltIterator) First() bool            { return b.Seek(nil) }
func (b *boltIterator) Next() bool             { return b.arrive(b.cursor.Next()) }
func (b *boltIterator) Key() []byte            { return b.key }
func (b *boltIterator) Value() ([]byte, error) { return b.value, nil }
func (b *boltIterator) Tag() []byte            { return nil }
func (b *boltIterator) Err() error             { return nil }
func (b *boltIterator) Close() error           { return b.tx.Rollback() }

func (b *boltIterator) Seek(key []byte) bool {
	if bytes.Compare(key, b.lower) < 0 {
		key = b.lower
	}
	return b.arrive(b.cursor.Seek(key))
}

func (b *boltIterator) Last() bool {
	move := b.cursor.Last
	if beyond, _ := b.cursor.Seek(b.upper); b.upper != nil && beyond != nil {
		move = b.cursor.Prev
	}
	return b.arrive(move()) && bytes.Compare(b.key, b.lower) >= 0
}
