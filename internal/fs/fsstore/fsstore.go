// Package fsstore looks at a store on behalf of a file system, without changing it.
package fsstore

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
)

// Holds reports whether a store holds a file system, of any version, sound or not.
func Holds(db kvdb.DB) (bool, error) {
	holds, err := fscore.Holds(kvdb.New(db))
	if errors.Is(err, storeerr.ErrKeyRange) {
		return false, nil // one side of a split
	}
	return holds, err
}

// Inspect refuses other data, or a newer file system, with ErrIncompatible. It takes the results of a read-only open,
// and closes the store. Call it before opening for writing, which changes a store even if nothing is put.
//
// It reports no other failure: the writer's open may get past that, or else reports it.
func Inspect(db kvdb.DB, openErr error) error {
	if openErr != nil {
		return nil
	}
	defer db.Close()
	fs, err := fscore.Open(kvdb.New(db), fscore.Options{ReadOnly: true})
	if err == nil {
		return fs.Close()
	}
	if errors.Is(err, device.ErrIncompatible) {
		return err
	}
	return nil
}
