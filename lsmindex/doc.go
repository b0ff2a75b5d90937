// Package lsmindex is an ordered index of keys with short payloads, on any hash key-value device. It is the index of
// package kvrangedb with no store around it, for programs that keep their values in some other way.
//
// [Index.Commit] applies a [Batch] atomically, and returns once it is durable. There is no log, no memtable and no
// goroutine: each commit writes the index itself, flushes the device twice, and does the compaction that is then due.
// So gather many changes in a batch.
//
// A read repairs any one damaged record that it meets. Worse damage fails only the reads that need it, and
// [Index.Repair] gives up the keys that it has cost.
//
// Conditions are reported with the errors of package device, such as [device.ErrNotFound], [device.ErrNoSpace] and
// [device.ErrCorrupt]. Test for them with errors.Is. The limits and the stored format are in docs/lsmindex.md.
package lsmindex
