package fscore

import "github.com/kvrangedb/kvr/internal/kv"

// RowPlacement is where a file system puts the rows that are not hot. It changes cost, never results.
type RowPlacement uint8

const (
	// InIndex keeps each row beside its name, so a directory's rows are together however the tree has aged.
	InIndex RowPlacement = iota
	// InPacks is the paper's: the index has names alone, and rows that are written together are packed by directory.
	InPacks
)

// of returns the placement of a row, or of a value that is read with rows.
func (p RowPlacement) of(value []byte) kv.Placement {
	if p == InIndex && len(value) <= kv.MaxInline {
		return kv.Inline
	}
	return kv.Cold
}
