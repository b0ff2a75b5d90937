package kvrangedb

import (
	"sync"

	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
)

// writer is the memory that one call which writes works in.
type writer struct {
	batch   Batch
	scratch *commit.Scratch
}

var writers = sync.Pool{New: func() any { return &writer{scratch: commit.NewScratch()} }}

// maxPooled is the most memory that is worth keeping for the next call.
const maxPooled = 4 << 20

func newWriter() *writer { return writers.Get().(*writer) }

func (w *writer) release() {
	if w.batch.writes.Entries().Memory()+w.scratch.Memory() <= maxPooled {
		w.batch.Reset()
		writers.Put(w)
	}
}

// Put sets key to value.
func (db *DB) Put(key, value []byte) error { return db.PutWith(key, value, PutOptions{}) }

// PutWith is Put with a placement or a tag.
func (db *DB) PutWith(key, value []byte, opts PutOptions) error {
	w := newWriter()
	defer w.release()
	w.batch.PutWith(key, value, opts)
	if db.commits != nil {
		db.commits.Touch(key)
	}
	return db.commit(w, &w.batch, nil)
}

// Delete removes key, which need not be there.
func (db *DB) Delete(key []byte) error {
	w := newWriter()
	defer w.release()
	w.batch.Delete(key)
	return db.commit(w, &w.batch, nil)
}

// DeleteRange removes the keys from start up to, but not including, end. A nil end is no bound. It takes the same
// time however many keys there are; their space comes back in the background.
func (db *DB) DeleteRange(start, end []byte) error {
	w := newWriter()
	defer w.release()
	w.batch.DeleteRange(start, end)
	return db.commit(w, &w.batch, nil)
}

// Apply commits all of b or, if it returns an error, none. The exception is a failed flush under
// [Options.SyncWrites]: the batch is then committed, and may not be durable. The batch is not changed.
func (db *DB) Apply(b *Batch) error {
	if b == nil {
		return db.writable()
	}
	w := newWriter()
	defer w.release()
	return db.commit(w, b, nil)
}

func (db *DB) commit(w *writer, b *Batch, tx *commit.Tx) error {
	if err := db.writable(); err != nil {
		return err
	}
	if b.err != nil || b.Len() == 0 {
		return b.err
	}
	return db.commits.Commit(w.scratch, &b.writes, tx)
}
