// Package kvdb hands a *kvrangedb.DB to the packages that are written against kv.Store.
//
// The adapter is in package kvrangedb, since nothing under internal imports the store. It is not exported there,
// since that would freeze kv.Store as part of the API. So kvrangedb puts it here as it is initialised.
package kvdb

import "github.com/kvrangedb/kvr/internal/kv"

// DB stands for *kvrangedb.DB, and no other type.
type DB interface {
	Refresh() error
	Sync() error
	Close() error
}

// New returns db as a kv.Replica, with no copy, lock or allocation added. The caller keeps and closes db.
var New func(db DB) kv.Store
