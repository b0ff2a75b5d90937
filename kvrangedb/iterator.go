package kvrangedb

import (
	"bytes"
	"iter"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// IterOptions bounds an iterator, and tells it what to expect. The slices are copied.
type IterOptions struct {
	// LowerBound is the least key, and UpperBound the first that is too great. Nil is no bound.
	LowerBound, UpperBound []byte
	// Prefix narrows the bounds to the keys that start with it.
	Prefix []byte
	// ScanLength is how many entries the caller expects to visit after each seek. That many values are then read at
	// once. It never ends a scan. With 0, the iterator reads further ahead the longer a scan goes on.
	ScanLength int
	// KeysOnly says that values will not be wanted. None is read ahead, and Value reads just its own.
	KeysOnly bool
}

// Iterator walks the store, in either direction, as it was when the iterator was made. It starts at no entry: Next
// then goes to the first and Prev to the last. It is for one goroutine, and holds on to space until it is closed.
//
// A move returns whether it ended at an entry. After false, Err tells the end of the keys from a failure.
type Iterator struct {
	// Nil once closed.
	scan *query.Scan
	// The current entry, or nil.
	entry *index.Entry
	// With no entry: the direction in which the keys ran out, or 0.
	ranOut index.Direction
	err    error
}

// NewIter returns an iterator over the store as it is now. Nil options mean all keys.
func (db *DB) NewIter(opts *IterOptions) (*Iterator, error) { return newIter(db.queries, opts) }

func newIter(from query.Source, opts *IterOptions) (*Iterator, error) {
	if opts == nil {
		opts = new(IterOptions)
	}
	s, err := query.OpenScan(from, query.ScanOptions{
		Bounds: index.Range{Start: opts.LowerBound, End: opts.UpperBound}, Prefix: opts.Prefix,
		Length: opts.ScanLength, KeysOnly: opts.KeysOnly,
	})
	if err != nil {
		return nil, err
	}
	return &Iterator{scan: s}, nil
}

func (it *Iterator) usable() bool {
	if it.scan == nil || it.scan.StoreClosed() {
		it.entry, it.err = nil, ErrClosed
		return false
	}
	return true
}

func (it *Iterator) arrive(e *index.Entry) bool {
	it.entry = e
	if e == nil {
		it.ranOut = it.scan.Direction()
		if it.err == nil {
			it.err = it.scan.Err()
		}
	}
	return e != nil
}

func (it *Iterator) seek(key []byte, dir index.Direction) bool {
	if !it.usable() {
		return false
	}
	it.err = nil
	return it.arrive(it.scan.Seek(key, dir))
}

// Seek goes to the first key at or after key.
func (it *Iterator) Seek(key []byte) bool { return it.seek(key, index.Forward) }

// SeekLT goes to the last key before key.
func (it *Iterator) SeekLT(key []byte) bool {
	if key == nil {
		key = []byte{}
	}
	return it.seek(key, index.Backward)
}

// First goes to the first key.
func (it *Iterator) First() bool { return it.seek(nil, index.Forward) }

// Last goes to the last key.
func (it *Iterator) Last() bool { return it.seek(nil, index.Backward) }

// Next goes to the next key.
func (it *Iterator) Next() bool { return it.move(index.Forward) }

// Prev goes to the previous key.
func (it *Iterator) Prev() bool { return it.move(index.Backward) }

func (it *Iterator) move(dir index.Direction) bool {
	switch {
	case !it.usable():
		return false
	case it.entry == nil:
		return it.err == nil && it.ranOut != dir && it.arrive(it.scan.Seek(nil, dir))
	case it.scan.Direction() == dir:
		return it.arrive(it.scan.Step())
	}
	key := it.entry.Key
	e := it.scan.Seek(key, dir)
	if e != nil && bytes.Equal(e.Key, key) {
		e = it.scan.Step()
	}
	return it.arrive(e)
}

// Valid reports whether the iterator is at an entry.
func (it *Iterator) Valid() bool { return it.entry != nil }

// Key returns the current key, or nil. It is read-only, and valid until the iterator moves or is closed.
func (it *Iterator) Key() []byte {
	if it.entry == nil {
		return nil
	}
	return it.entry.Key
}

// Tag returns the tag that the current key was put with, and reads no value. It is read-only, and valid until the
// iterator moves or is closed.
func (it *Iterator) Tag() []byte {
	if it.entry == nil {
		return nil
	}
	return values.Locate(it.entry).Tag
}

// Value returns the current value, which is valid until the iterator moves or is closed. At no entry it returns Err,
// or else ErrNotFound. A value that cannot be read also shows in Err, and does not stop the iterator from moving on.
func (it *Iterator) Value() ([]byte, error) {
	if !it.usable() || it.entry == nil {
		if it.err != nil {
			return nil, it.err
		}
		return nil, ErrNotFound
	}
	entry, value, err := it.scan.Value(it.entry)
	it.entry = entry
	if err != nil && it.err == nil {
		it.err = err
	}
	return value, err
}

// Err returns the first failure since the last seek.
func (it *Iterator) Err() error { return it.err }

// All yields each key and value, from the first on. With KeysOnly the values are nil. Both are valid until the
// next is yielded. A failure ends the loop: check Err afterwards.
func (it *Iterator) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.First(); ok; ok = it.Next() {
			var value []byte
			if !it.scan.KeysOnly() {
				var err error
				value, err = it.Value()
				if err != nil {
					return
				}
			}
			if !yield(it.Key(), value) {
				return
			}
		}
	}
}

// Close releases the iterator, and returns Err. Closing it again does nothing.
func (it *Iterator) Close() error {
	if it.scan == nil {
		return nil
	}
	it.scan.Close()
	it.scan, it.entry = nil, nil
	return it.err
}
