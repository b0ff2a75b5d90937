// Package flexspace keeps byte address spaces in a kvrangedb store. A space is like a sparse file in which bytes can
// also be inserted and removed at any offset, in time logarithmic in its number of extents and without moving data.
//
// Each change is atomic, and as durable as any write to the store: after a crash a space holds a prefix of its
// changes, including all before the last Sync. A change that fails has no effect. The room of overwritten and removed
// bytes returns unasked. Memory use does not grow with the size of a space.
//
// Spaces live under keys that start with [KeyPrefix], and the rest of the store is the caller's. The store's errors
// pass through: test for them with errors.Is. Damage gives [kvrangedb.ErrCorrupt] for the ranges that it touches.
package flexspace
