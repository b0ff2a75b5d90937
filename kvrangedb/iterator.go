package kvrangedb

import (
	"bytes"
	"iter"

	"github.com/kvrangedb/kvr/internal/index/lsm"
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
	scan *scan
	// The current entry, or nil.
	entry *lsm.Entry
	// With no entry: the direction in which the keys ran out, or 0.
	ranOut lsm.Direction
	err    error
}

// NewIter returns an iterator over the store as it is now. Nil options mean all keys.
func (db *DB) NewIter(opts *IterOptions) (*Iterator, error) { return newIter(db, opts) }

func newIter(from source, opts *IterOptions) (*Iterator, error) {
	s, err := openScan(from, opts)
	if err != nil {
		return nil, err
	}
	return &Iterator{scan: s}, nil
}

func (it *Iterator) usable() bool {
	if it.scan == nil || it.scan.db.closed.Load() {
		it.entry, it.err = nil, ErrClosed
		return false
	}
	return true
}

func (it *Iterator) arrive(e *lsm.Entry) bool {
	if it.entry = e; e == nil {
		it.ranOut = it.scan.dir
		if it.err == nil {
			it.err = it.scan.err
		}
	}
	return e != nil
}

func (it *Iterator) seek(key []byte, dir lsm.Direction) bool {
	if !it.usable() {
		return false
	}
	it.err = nil
	return it.arrive(it.scan.seek(key, dir))
}

// Seek goes to the first key at or after key.
func (it *Iterator) Seek(key []byte) bool { return it.seek(key, lsm.Forward) }

// SeekLT goes to the last key before key.
func (it *Iterator) SeekLT(key []byte) bool {
	if key == nil {
		key = []byte{}
	}
	return it.seek(key, lsm.Backward)
}

// First goes to the first key.
func (it *Iterator) First() bool { return it.seek(nil, lsm.Forward) }

// Last goes to the last key.
func (it *Iterator) Last() bool { return it.seek(nil, lsm.Backward) }

// Next goes to the next key.
func (it *Iterator) Next() bool { return it.move(lsm.Forward) }

// Prev goes to the previous key.
func (it *Iterator) Prev() bool { return it.move(lsm.Backward) }

func (it *Iterator) move(dir lsm.Direction) bool {
	switch {
	case !it.usable():
		return false
	case it.entry == nil:
		return it.err == nil && it.ranOut != dir && it.arrive(it.scan.seek(nil, dir))
	case it.scan.dir == dir:
		return it.arrive(it.scan.step())
	}
	key := it.entry.Key
	e := it.scan.seek(key, dir)
	if e != nil && bytes.Equal(e.Key, key) {
		e = it.scan.step()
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
	return locate(it.entry).tag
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
	var w *want
	if it.entry, w = it.scan.value(it.entry); w.err != nil {
		w.err = it.scan.explain(w.err)
		if it.err == nil {
			it.err = w.err
		}
		return nil, w.err
	}
	return w.entry.Value, nil
}

// Err returns the first failure since the last seek.
func (it *Iterator) Err() error { return it.err }

// All yields each key and value, from the first on. With KeysOnly the values are nil. Both are valid until the
// next is yielded. A failure ends the loop: check Err afterwards.
func (it *Iterator) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.First(); ok; ok = it.Next() {
			var value []byte
			if !it.scan.keysOnly {
				var err error
				if value, err = it.Value(); err != nil {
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
	it.scan.close()
	it.scan, it.entry = nil, nil
	return it.err
}
