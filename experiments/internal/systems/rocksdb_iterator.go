//go:build rocksdb

package systems

/*
#cgo LDFLAGS: -lrocksdb
#include <rocksdb/c.h>

typedef struct { const char *key, *value; size_t key_len, value_len; } position;

static position current(rocksdb_iterator_t *it) {
	position p = {0};
	if (rocksdb_iter_valid(it)) {
		p.key = rocksdb_iter_key(it, &p.key_len);
		p.value = rocksdb_iter_value(it, &p.value_len);
	}
	return p;
}

static position advance(rocksdb_iterator_t *it) {
	rocksdb_iter_next(it);
	return current(it);
}
*/
import "C"

import (
	"bytes"
	"runtime"
	"unsafe"

	"github.com/linxGnu/grocksdb"

	"github.com/kvrangedb/kvr/internal/kv"
)

// rocksIterator makes one call into C for each step. The binding's own methods make four and allocate twice, which
// would be measured as RocksDB's cost.
type rocksIterator struct {
	it    *grocksdb.Iterator
	at    C.position
	lower []byte
	// bounded is the iterator's own options, if it has an upper bound, whose bytes pin holds still.
	bounded *grocksdb.ReadOptions
	pin     runtime.Pinner
}

func (e *rocksEngine) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	r := &rocksIterator{lower: opts.LowerBound}
	read := e.read
	if len(opts.UpperBound) > 0 {
		r.pin.Pin(&opts.UpperBound[0])
		read = grocksdb.NewDefaultReadOptions()
		read.SetIterateUpperBound(opts.UpperBound)
		r.bounded = read
	}
	r.it = e.db.NewIterator(read)
	return r, nil
}

// native returns the only field of the binding's iterator.
func (r *rocksIterator) native() *C.rocksdb_iterator_t {
	return *(**C.rocksdb_iterator_t)(unsafe.Pointer(r.it))
}

func (r *rocksIterator) arrive(at C.position) bool {
	r.at = at
	return at.key != nil
}

func (r *rocksIterator) First() bool { return r.Seek(r.lower) }
func (r *rocksIterator) Next() bool  { return r.arrive(C.advance(r.native())) }
func (r *rocksIterator) Key() []byte { return borrow(r.at.key, r.at.key_len) }
func (r *rocksIterator) Tag() []byte { return nil }
func (r *rocksIterator) Err() error  { return r.it.Err() }

func (r *rocksIterator) Value() ([]byte, error) { return borrow(r.at.value, r.at.value_len), nil }

func (r *rocksIterator) Seek(key []byte) bool {
	if bytes.Compare(key, r.lower) < 0 {
		key = r.lower
	}
	r.it.Seek(key)
	return r.arrive(C.current(r.native()))
}

func (r *rocksIterator) Last() bool {
	r.it.SeekToLast()
	return r.arrive(C.current(r.native())) && bytes.Compare(r.Key(), r.lower) >= 0
}

func (r *rocksIterator) Close() error {
	err := r.it.Err()
	r.it.Close()
	if r.bounded != nil {
		r.bounded.Destroy()
		r.pin.Unpin()
	}
	return err
}

func borrow(p *C.char, n C.size_t) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(p)), n) }
