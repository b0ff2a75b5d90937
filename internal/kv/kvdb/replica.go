package kvdb

import (
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

var _ kv.Replica = store{}

func (s store) Follows() bool { return s.Stats().Replica }

func (s store) Snapshot() (kv.Snapshot, error) {
	at, err := s.NewSnapshot()
	if err != nil {
		return nil, err
	}
	return snapshot{s, at}, nil
}

// A snapshot takes from its Store only what reads no keys.
type snapshot struct {
	kv.Store
	at *kvrangedb.Snapshot
}

func (s snapshot) AppendValue(dst, key []byte) ([]byte, error) { return s.at.AppendValue(dst, key) }
func (s snapshot) GetMany(keys [][]byte) ([][]byte, error)     { return s.at.GetMany(keys) }
func (s snapshot) Close() error                                { return s.at.Close() }

func (s snapshot) NewIter(opts kv.IterOptions) (kv.Iterator, error) { return newIter(s.at, opts) }
