package kvrangedb

import (
	"fmt"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
)

// Batch is writes that [DB.Apply] commits together, in order. The zero value is empty and ready.
//
// A write past a limit is not added, and makes Apply return the error and commit nothing, until Reset.
type Batch struct {
	writes commit.Batch
	size   int
	err    error
}

// minWriteSize is the least that a write counts for, since even the smallest takes memory.
const minWriteSize = 16

// Put sets key to value.
func (b *Batch) Put(key, value []byte) { b.PutWith(key, value, PutOptions{}) }

// PutWith is Put with a placement or a tag.
func (b *Batch) PutWith(key, value []byte, opts PutOptions) {
	switch err := checkKey(key); {
	case err != nil:
		b.fail(err)
	case len(value) > MaxValueSize:
		b.fail(tooLarge(ErrValueSize, len(value), MaxValueSize))
	case len(opts.Tag) > MaxTagSize:
		b.fail(tooLarge(ErrTagSize, len(opts.Tag), MaxTagSize))
	case opts.Placement > Inline:
		b.fail(fmt.Errorf("%w: there is no placement %d", ErrOptions, opts.Placement))
	case b.grow(len(key) + len(value) + len(opts.Tag)):
		b.writes.Put(key, value, opts.Tag, opts.Placement.internal())
	}
}

// Delete removes key, which need not be there.
func (b *Batch) Delete(key []byte) {
	if err := checkKey(key); err != nil {
		b.fail(err)
	} else if b.grow(len(key)) {
		b.writes.Delete(key)
	}
}

// DeleteRange removes the keys from start up to, but not including, end. A nil end is no bound.
func (b *Batch) DeleteRange(start, end []byte) {
	// The bound that follows a key of the greatest length is one byte longer.
	const maxBoundSize = MaxKeySize + 1
	switch longest := max(len(start), len(end)); {
	case longest > maxBoundSize:
		b.fail(tooLarge(ErrKeySize, longest, maxBoundSize))
	case index.Range{Start: start, End: end}.Empty():
	case b.grow(len(start) + len(end)):
		b.writes.DeleteRange(start, end)
	}
}

// grow reports whether the batch takes another write, and if so counts its bytes.
func (b *Batch) grow(bytes int) bool {
	size := b.size + max(minWriteSize, bytes)
	if size > MaxBatchSize {
		b.fail(tooLarge(ErrBatchSize, size, MaxBatchSize))
	}
	if b.err != nil {
		return false
	}
	b.size = size
	return true
}

func (b *Batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

// Len returns the number of writes.
func (b *Batch) Len() int { return b.writes.Len() }

// Size returns the bytes of keys, values and tags, with each write counting for at least 16.
func (b *Batch) Size() int { return b.size }

// Reset empties the batch, and keeps its memory.
func (b *Batch) Reset() {
	b.writes.Reset()
	b.size, b.err = 0, nil
}
