// Package flex keeps byte address spaces, such as the contents of files, in an ordered store. It stages each change
// into the caller's batch, so that the caller's own rows commit with it:
//
//	s := engine.Open(prefix, row.Size) // no I/O
//	tx := s.Begin()
//	defer tx.Abort()
//	if err := tx.WriteAt(p, off); err != nil { ... }
//	summary, err := tx.Stage(batch)
//	if err != nil { ... }
//	batch.Put(rowKey, rowWith(summary), opts)
//	if err := store.Apply(batch); err != nil { ... }
//	tx.Commit()
//
// An empty space has no record, and one of at most SmallSize bytes has one. A larger one has data records and a
// FlexTree of extents. The stored format is in docs/flexspace.md.
//
// Bad arguments give ErrRange or ErrTooLarge. Damage gives device.ErrCorrupt, and other errors are the store's.
package flex
