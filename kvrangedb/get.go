package kvrangedb

import (
	"errors"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// reader is a pinned view, and the scratch memory to read through it. It is for one goroutine.
type reader struct {
	db *DB
	view
	// The pool hands a processor the same reader again, so this keeps processors on counters of their own.
	ownStripe int
	tally     lsm.Tally
	fetcher   fetcher
	entry     lsm.Entry
	arena     []byte
}

func newReader() *reader { return &reader{ownStripe: nextStripe()} }

var readers = sync.Pool{New: func() any { return newReader() }}

// source is what a reader can be opened on: the store, a snapshot or a transaction.
type source interface{ attach(*reader) error }

func (db *DB) attach(r *reader) error {
	r.db = db
	return db.pin(&r.view, r.ownStripe)
}

// detach unpins the view, and hands in what the reader counted.
func (r *reader) detach() {
	f := &r.fetcher
	r.db.meters.stripes[r.ownStripe].add(&r.tally, f)
	clear(f.wants)
	if f.arena != nil && cap(f.arena) <= maxPooled {
		r.arena = f.arena
	}
	f.db, f.state, f.cache, f.wants, f.arena, f.room = nil, nil, nil, f.wants[:0], nil, nil
	r.unpin()
	r.db, r.entry = nil, lsm.Entry{}
}

// useArena makes the fetcher put values in the reader's own memory.
func (r *reader) useArena() {
	if r.fetcher.arena = r.arena; r.arena == nil {
		r.fetcher.arena = []byte{}
	}
}

// request asks the fetcher for key's value, unless the key is known to be absent.
func (r *reader) request(key []byte) (asked bool, err error) {
	if err := r.state.checkOwns(key); err != nil {
		return false, err
	}
	e := &r.entry
	found := r.own.get(key, e)
	hash := memtable.Hash(key)
	for i := 0; i < len(r.tables) && !found; i++ {
		found = r.tables[i].Get(hash, key, e)
	}
	if !found {
		switch verdict, err := r.state.index.Find(key, e, &r.tally); verdict {
		case lsm.Absent:
			return false, r.explain(err)
		case lsm.AskHome:
			r.fetcher.addHome(key)
			return true, nil
		}
	}
	if e.Flags&lsm.Deleted != 0 {
		return false, nil
	}
	r.fetcher.add(e)
	return true, nil
}

// orClosed returns ErrClosed in place of an error that closing the store may have caused.
func (db *DB) orClosed(err error) error {
	if err != nil && db.closed.Load() {
		return ErrClosed
	}
	return err
}

// outcome returns the value of the fetcher's i-th want. If a home gave no good answer, the index has the last word.
func (r *reader) outcome(i int) ([]byte, error) {
	f := &r.fetcher
	if w := &f.wants[i]; w.err == nil || !w.unvouched || r.db.closed.Load() {
		return w.entry.Value, r.explain(w.err)
	}
	found, err := r.state.index.Get(f.wants[i].key, &r.entry, &r.tally)
	switch {
	case err != nil:
		return nil, r.explain(err)
	case !found || r.entry.Flags&lsm.Deleted != 0:
		return nil, ErrNotFound
	}
	f.add(&r.entry)
	f.run()
	w := &f.wants[len(f.wants)-1]
	return w.entry.Value, r.explain(w.err)
}

func (r *reader) get(key []byte) ([]byte, error) {
	r.db.meters.stripes[r.ownStripe].gets.Add(1)
	r.fetcher.begin(r.db, r.state)
	if asked, err := r.request(key); !asked {
		if err == nil {
			err = ErrNotFound
		}
		return nil, err
	}
	r.fetcher.run()
	return r.outcome(0)
}

func (r *reader) getMany(keys, values [][]byte) error {
	r.db.meters.stripes[r.ownStripe].gets.Add(uint64(len(keys)))
	r.fetcher.begin(r.db, r.state)
	asked := make([]int, 0, len(keys))
	for i, key := range keys {
		if ok, err := r.request(key); err != nil {
			return err
		} else if ok {
			asked = append(asked, i)
		}
	}
	r.fetcher.run()
	for want, i := range asked {
		if value, err := r.outcome(want); err == nil {
			values[i] = value
		} else if !errors.Is(err, ErrNotFound) {
			return err
		}
	}
	return nil
}

func openReader(from source) (*reader, error) {
	r := readers.Get().(*reader)
	if err := from.attach(r); err != nil {
		r.db = nil
		readers.Put(r)
		return nil, err
	}
	return r, nil
}

func (r *reader) close() {
	r.detach()
	readers.Put(r)
}

// get returns key's value in memory of its own or, if appending, at the end of dst.
func get(from source, dst, key []byte, appending bool) ([]byte, error) {
	r, err := openReader(from)
	if err != nil {
		return dst, err
	}
	defer r.close()
	if err := checkKey(key); err != nil {
		return dst, err
	}
	if appending {
		r.useArena()
		r.fetcher.room = dst[len(dst):cap(dst)]
	}
	value, err := r.get(key)
	switch {
	case err != nil:
		return dst, err
	case appending && r.fetcher.wants[len(r.fetcher.wants)-1].apart != nil:
		return dst[:len(dst)+len(value)], nil
	case appending:
		return append(dst, value...), nil
	}
	return value, nil
}

func getMany(from source, keys [][]byte) ([][]byte, error) {
	r, err := openReader(from)
	if err != nil {
		return nil, err
	}
	defer r.close()
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return nil, err
		}
	}
	values := make([][]byte, len(keys))
	rest := values
	for chunk := range slices.Chunk(keys, maxCommands) {
		if err := r.getMany(chunk, rest); err != nil {
			return nil, err
		}
		rest = rest[len(chunk):]
	}
	return values, nil
}

// Get returns the value of key, which is the caller's, or ErrNotFound.
func (db *DB) Get(key []byte) ([]byte, error) { return get(db, nil, key, false) }

// AppendValue is Get into the caller's buffer. On an error it returns dst, whose spare room it may have used.
func (db *DB) AppendValue(dst, key []byte) ([]byte, error) { return get(db, dst, key, true) }

// GetMany returns the values that keys had at one moment, with their device reads overlapped. The value of an
// absent key is nil, and an empty value is not.
func (db *DB) GetMany(keys [][]byte) ([][]byte, error) { return getMany(db, keys) }
