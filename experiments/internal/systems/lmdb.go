//go:build lmdb

package systems

/*
#cgo LDFLAGS: -llmdb
#cgo noescape get
#cgo nocallback get
#cgo noescape list
#cgo nocallback list
#include <stdlib.h>
#include "lmdb_calls.h"
*/
import "C"

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/kvrangedb/kvr/internal/kv"
)

// lmdbMapSize bounds the store. The file is sparse.
const lmdbMapSize = 1 << 38

func openLMDB(site *Site, cfg Config) (Engine, error) {
	flags := C.uint(C.MDB_NOTLS) // a goroutine moves between threads
	if !cfg.Synced {
		flags |= C.MDB_NOSYNC | C.MDB_WRITEMAP
	}
	if cfg.Uncached {
		flags |= C.MDB_NORDAHEAD
	}
	dir := C.CString(site.Dir)
	defer C.free(unsafe.Pointer(dir))
	var env *C.MDB_env
	var dbi C.MDB_dbi
	if err := lmdbError(C.open_env(&env, &dbi, dir, lmdbMapSize, flags)); err != nil {
		return nil, err
	}
	return &lmdbEngine{env: env, dbi: dbi}, nil
}

func lmdbError(status C.int) error {
	switch status {
	case 0:
		return nil
	case C.MDB_NOTFOUND:
		return ErrNotFound
	}
	return errors.New("LMDB: " + C.GoString(C.mdb_strerror(status)))
}

func pointerTo(b []byte) *C.char { return (*C.char)(unsafe.Pointer(unsafe.SliceData(b))) }
func bytesOf(v C.MDB_val) []byte { return unsafe.Slice((*byte)(v.mv_data), v.mv_size) }

type lmdbEngine struct {
	env *C.MDB_env
	dbi C.MDB_dbi
	// recent suggests a reader with no lock. It may forget them, so readers has them all.
	recent sync.Pool

	mu      sync.Mutex
	readers []*lmdbReader

	writing sync.Mutex
	encoded []byte
}

// lmdbReader is a read transaction, and the iterator that uses it. Its snapshot stays open after an operation, since
// ending it would be a second call into C. The next operation, or the next write, ends it.
type lmdbReader struct {
	engine   *lmdbEngine
	native   *C.reader
	taken    atomic.Bool
	snapshot bool

	opts kv.IterOptions
	// ahead is the current entry and those after it.
	ahead          []C.entry
	started, atEnd bool
	err            error
}

func (e *lmdbEngine) takeReader() (*lmdbReader, error) {
	if r, ok := e.recent.Get().(*lmdbReader); ok && r.taken.CompareAndSwap(false, true) {
		return r, nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, r := range e.readers {
		if r.taken.CompareAndSwap(false, true) {
			return r, nil
		}
	}
	native := (*C.reader)(C.malloc(C.sizeof_reader))
	native.dbi = e.dbi
	if err := lmdbError(C.open_reader(e.env, native)); err != nil {
		C.free(unsafe.Pointer(native))
		return nil, err
	}
	r := &lmdbReader{engine: e, native: native}
	r.taken.Store(true)
	e.readers = append(e.readers, r)
	return r, nil
}

func (r *lmdbReader) release() {
	r.snapshot = true
	r.taken.Store(false)
	r.engine.recent.Put(r)
}

// endSnapshots lets a write reuse the pages that idle readers could see.
func (e *lmdbEngine) endSnapshots() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, r := range e.readers {
		if r.taken.CompareAndSwap(false, true) {
			if r.snapshot {
				C.mdb_txn_reset(r.native.txn)
			}
			r.snapshot = false
			r.taken.Store(false)
		}
	}
}

func (e *lmdbEngine) Put(key, value []byte) error { return e.Write([]Change{{Key: key, Value: value}}) }
func (e *lmdbEngine) Delete(key []byte) error     { return e.Write([]Change{{Key: key, Delete: true}}) }
func (e *lmdbEngine) Sync() error                 { return lmdbError(C.mdb_env_sync(e.env, 1)) }
func (e *lmdbEngine) Compact() error              { return nil }
func (e *lmdbEngine) Busy() bool                  { return false }

func (e *lmdbEngine) Write(changes []Change) error {
	e.writing.Lock()
	defer e.writing.Unlock()
	e.endSnapshots()
	buf := e.encoded[:0]
	for _, c := range changes {
		var isDelete uint32
		if c.Delete {
			isDelete = 1
		}
		for _, field := range []uint32{uint32(len(c.Key)), uint32(len(c.Value)), isDelete} {
			buf = binary.NativeEndian.AppendUint32(buf, field)
		}
		buf = append(append(buf, c.Key...), c.Value...)
	}
	e.encoded = buf
	return lmdbError(C.commit(e.env, e.dbi, pointerTo(buf), C.size_t(len(buf))))
}

func (e *lmdbEngine) Get(key, _ []byte, visit func([]byte)) error {
	r, err := e.takeReader()
	if err != nil {
		return err
	}
	defer r.release()
	found := C.get(r.native, pointerTo(key), C.size_t(len(key)))
	if found.status == 0 {
		visit(bytesOf(found.value))
	}
	return lmdbError(found.status)
}

func (e *lmdbEngine) Close() error {
	for _, r := range e.readers {
		C.mdb_cursor_close(r.native.cursor)
		C.mdb_txn_abort(r.native.txn)
		C.free(unsafe.Pointer(r.native))
	}
	err := e.Sync()
	C.mdb_env_close(e.env)
	return err
}

func (e *lmdbEngine) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	r, err := e.takeReader()
	if err != nil {
		return nil, err
	}
	r.opts, r.started, r.err = opts, false, nil
	return r, nil
}

// listing is how many entries one call into C lists. It says where they are, and the caller reads them in place.
func (r *lmdbReader) listing() int {
	const unhinted = 64
	return min(cmp.Or(r.opts.ScanLength, unhinted), C.longest_listing)
}

func (r *lmdbReader) list(move C.MDB_cursor_op, key []byte, most int) bool {
	fresh := C.int(1)
	if r.started {
		fresh = 0
	}
	listed := C.list(r.native, fresh, move, pointerTo(key), C.size_t(len(key)), C.size_t(most))
	r.started, r.ahead, r.atEnd = true, r.native.entries[:listed.count], listed.status != 0
	if listed.status != C.MDB_NOTFOUND {
		r.err = lmdbError(listed.status)
	}
	return len(r.ahead) > 0
}

func (r *lmdbReader) belowUpper() bool {
	return r.opts.UpperBound == nil || bytes.Compare(r.Key(), r.opts.UpperBound) < 0
}

func (r *lmdbReader) First() bool { return r.Seek(nil) }

func (r *lmdbReader) Seek(key []byte) bool {
	if bytes.Compare(key, r.opts.LowerBound) < 0 {
		key = r.opts.LowerBound
	}
	move := C.MDB_cursor_op(C.MDB_SET_RANGE)
	if len(key) == 0 {
		move = C.MDB_FIRST
	}
	return r.list(move, key, r.listing()) && r.belowUpper()
}

func (r *lmdbReader) Next() bool {
	if len(r.ahead) > 1 {
		r.ahead = r.ahead[1:]
		return r.belowUpper()
	}
	return !r.atEnd && r.list(C.MDB_NEXT, nil, r.listing()) && r.belowUpper()
}

func (r *lmdbReader) Last() bool {
	move := C.MDB_cursor_op(C.MDB_LAST)
	if r.opts.UpperBound != nil && r.list(C.MDB_SET_RANGE, r.opts.UpperBound, 1) {
		move = C.MDB_PREV
	}
	return r.list(move, nil, 1) && bytes.Compare(r.Key(), r.opts.LowerBound) >= 0
}

func (r *lmdbReader) Key() []byte            { return bytesOf(r.ahead[0].key) }
func (r *lmdbReader) Value() ([]byte, error) { return bytesOf(r.ahead[0].value), nil }
func (r *lmdbReader) Tag() []byte            { return nil }
func (r *lmdbReader) Err() error             { return r.err }

func (r *lmdbReader) Close() error {
	err := r.err
	r.release()
	return err
}
