// Package differential has only a test, which gives one random history to KVRangeDB and to Pebble.
//
// The store's own tests compare it with a map, and both could share a misreading of what bounds, range deletes or
// snapshots mean. Pebble is a second opinion. It is here so that the root module does not require it.
package differential
