package kvrangedb

import (
	"fmt"

	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Batch is writes that [DB.Apply] commits together, in order. The zero value is empty and ready.
//
// A write past a limit is not added, and makes Apply return the error and commit nothing, until Reset.
type Batch struct {
	// Log entries, with their placements as hints.
	data []byte
	err  error

	count, deletes  int
	size, putBytes  int
	memtableRoom    int
	hasHot          bool
	largestAutoSize int
}

// minOpSize is the least that a write counts for, since even the smallest takes memory.
const minOpSize = 16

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
	case opts.Placement > Cold:
		b.fail(fmt.Errorf("%w: there is no placement %d", ErrOptions, opts.Placement))
	case b.add(pack.Put, opts.Placement, key, value, opts.Tag):
		b.putBytes += len(key) + len(value)
		b.memtableRoom += memtableRoom(pack.Put, key, opts.Tag)
		b.hasHot = b.hasHot || opts.Placement == Hot
		if opts.Placement == Auto {
			b.largestAutoSize = max(b.largestAutoSize, len(value))
		}
	}
}

// Delete removes key, which need not be there.
func (b *Batch) Delete(key []byte) {
	if err := checkKey(key); err != nil {
		b.fail(err)
	} else if b.add(pack.Delete, Auto, key, nil, nil) {
		b.deletes++
		b.memtableRoom += memtableRoom(pack.Delete, key, nil)
	}
}

// DeleteRange removes the keys from start up to, but not including, end. A nil end is no bound.
func (b *Batch) DeleteRange(start, end []byte) {
	// The bound that follows a key of the greatest length is one byte longer.
	if longest := max(len(start), len(end)); longest > MaxKeySize+1 {
		b.fail(tooLarge(ErrKeySize, longest, MaxKeySize+1))
	} else if (end == nil || string(start) < string(end)) && b.add(pack.DeleteRange, Auto, start, end, nil) {
		b.deletes++
		b.memtableRoom += memtableRoom(pack.DeleteRange, start, end)
	}
}

func (b *Batch) add(op pack.Op, placement Placement, key, value, tag []byte) bool {
	size := b.size + max(minOpSize, len(key)+len(value)+len(tag))
	if size > MaxBatchSize {
		b.fail(tooLarge(ErrBatchSize, size, MaxBatchSize))
	}
	if b.err != nil {
		return false
	}
	b.data = pack.AppendEntry(b.data, op, uint8(placement), key, value, tag)
	b.count, b.size = b.count+1, size
	return true
}

func (b *Batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

// Len returns the number of writes.
func (b *Batch) Len() int { return b.count }

// Size returns the bytes of keys, values and tags, with each write counting for at least 16.
func (b *Batch) Size() int { return b.size }

// Reset empties the batch, and keeps its memory.
func (b *Batch) Reset() { *b = Batch{data: b.data[:0]} }

// writes goes through a batch, in order.
type writes struct {
	pack.Entry
	number int
	rest   []byte
}

func (b *Batch) writes() writes { return writes{number: -1, rest: b.data} }

func (w *writes) next() bool {
	if !w.Parse(w.rest) {
		return false
	}
	w.number, w.rest = w.number+1, w.rest[len(w.Raw):]
	return true
}
