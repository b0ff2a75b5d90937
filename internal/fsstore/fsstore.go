// Package fsstore looks at a store on behalf of a file system, without changing it.
package fsstore

import (
	"errors"

	"github.com/kvrangedb/kvr/internal/fscore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Holds reports whether a store holds a file system, of any version, sound or not.
func Holds(db *kvrangedb.DB) (bool, error) {
	holds, err := fscore.Holds(kvdb.New(db))
	if errors.Is(err, kvrangedb.ErrKeyRange) {
		return false, nil // one side of a split
	}
	return holds, err
}

// Open is [kvrangedb.Open] for a file system's store. Opening for writing begins an epoch, so it first opens the store
// read-only, to refuse other data or a newer file system with every byte untouched.
func Open(location string, opts kvrangedb.Options) (*kvrangedb.DB, error) {
	if !opts.ReadOnly {
		if err := inspect(location, opts.Name); err != nil {
			return nil, err
		}
	}
	return kvrangedb.Open(location, &opts)
}

// inspect reports only contents that are not a file system of this version. The writer's open may get past any other
// failure, or else reports it.
func inspect(location, name string) error {
	db, err := kvrangedb.Open(location, &kvrangedb.Options{ReadOnly: true, Name: name, ValueCacheSize: -1})
	if err != nil {
		return nil
	}
	defer db.Close()
	fs, err := fscore.Open(kvdb.New(db), fscore.Options{ReadOnly: true})
	if err == nil {
		return fs.Close()
	}
	if errors.Is(err, kvrangedb.ErrIncompatible) {
		return err
	}
	return nil
}
