package lsmindex

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
)

// Limits, in bytes. A key is never empty, and a payload may be.
const (
	MaxKeySize     = 16 << 10
	MaxPayloadSize = 1 << 10
)

// Batch is a list of changes, of which the last for each key counts. The zero value is empty. It copies its arguments,
// and is for one goroutine at a time. [Index.Commit] reports a bad argument.
type Batch struct {
	entries []index.Entry
	err     error
}

// Put sets the payload of key.
func (b *Batch) Put(key, payload []byte) { b.add(key, payload, 0) }

// Delete removes key, which need not be present.
func (b *Batch) Delete(key []byte) { b.add(key, nil, index.Deleted) }

// Reset empties the batch.
func (b *Batch) Reset() {
	clear(b.entries)
	b.entries, b.err = b.entries[:0], nil
}

func (b *Batch) add(key, payload []byte, flags index.Flags) {
	if b.err != nil {
		return
	}
	err := checkKey(key)
	if len(payload) > MaxPayloadSize {
		err = fmt.Errorf("%w: a payload of %d bytes, and the index takes up to %d", device.ErrValueSize, len(payload), MaxPayloadSize)
	}
	if err != nil {
		b.err = fmt.Errorf("change %d: %w", len(b.entries)+1, err)
		return
	}
	both := slices.Concat(key, payload)
	b.entries = append(b.entries, index.Entry{Key: both[:len(key):len(key)], Payload: both[len(key):], Flags: flags})
}

func checkKey(key []byte) error {
	if len(key) == 0 || len(key) > MaxKeySize {
		return fmt.Errorf("%w: %d bytes, and the index takes 1 to %d", device.ErrKeySize, len(key), MaxKeySize)
	}
	return nil
}

// sorted returns the last change of each key, in key order.
func (b *Batch) sorted() []index.Entry {
	entries := slices.Clone(b.entries)
	slices.Reverse(entries) // CompactFunc keeps the first of equals
	slices.SortStableFunc(entries, func(a, b index.Entry) int { return bytes.Compare(a.Key, b.Key) })
	return slices.CompactFunc(entries, func(a, b index.Entry) bool { return bytes.Equal(a.Key, b.Key) })
}
