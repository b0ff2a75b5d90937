// Package kvrangedb is an ordered key-value store on a hash key-value device.
//
// [Open] takes a location. A directory needs no special drive: it holds the embedded device of package simkv.
// Other back ends register their schemes when they are imported.
//
// Keys are any bytes, from 1 to [MaxKeySize], in the order of bytes.Compare. Every argument is copied. A [DB] and a
// [Snapshot] are safe for many goroutines; a [Batch], an [Iterator] and a [Tx] are for one at a time.
//
// # Durability
//
// After a crash or a power cut the store holds a prefix of its commits, each one whole, including all before the
// last [DB.Sync]. Without Sync, or [Options.SyncWrites], a commit becomes durable within a second, and outlives a
// process that is killed or exits after 20 ms. Everything read from the device is checksummed, and damage gives
// [ErrCorrupt].
//
// # Scans
//
// The index holds keys only, so a scan that asks for no value reads none. Values are fetched when the first is asked
// for, several at once: tell the iterator how many you expect to want with [IterOptions.ScanLength].
package kvrangedb
