// Package rask is an in-memory index whose keys are ranges of uint64 positions, such as blocks or bytes of a file.
// A newer range hides whatever it overlaps, and a read returns the pieces that are still visible, in order.
// Time and memory depend on the number of ranges, not on their length.
//
// An [Index] is safe for concurrent use. Writers take turns; readers take no lock.
// A read sees every write that finished before it began. It may see only part of a write that runs beside it,
// so a caller who needs whole writes adds a lock of its own.
package rask
