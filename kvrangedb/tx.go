package kvrangedb

import (
	"fmt"

	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
)

// Tx is a transaction. It reads the store as it was when it began, with its own writes on top. It is for one
// goroutine, and only until the function given to [DB.Update] returns.
type Tx struct {
	snapshot Snapshot
	batch    Batch
	own      query.OwnWrites
}

// Update runs fn in a transaction, and commits its writes together unless fn returns an error.
//
// Transactions have snapshot isolation. If another commit has written one of the same keys since this one began,
// Update returns ErrConflict and changes nothing; the caller may run it again. Keys that were only read are not
// checked. A transaction also conflicts if it stays open while more than 16 memtables are filled or flushed.
func (db *DB) Update(fn func(*Tx) error) error {
	if err := db.writable(); err != nil {
		return err
	}
	if fn == nil {
		return fmt.Errorf("%w: the transaction's function is nil", ErrOptions)
	}
	tx := new(Tx)
	start, err := db.commits.Begin(func() error { return tx.snapshot.at.Open(db.queries, &tx.own) })
	if err != nil {
		return err
	}
	defer db.commits.End(&start)
	defer tx.snapshot.at.Close()
	if err := fn(tx); err != nil {
		return err
	}
	w := newWriter()
	defer w.release()
	return db.commit(w, &tx.batch, &start)
}

// Put sets key to value, when the transaction commits.
func (tx *Tx) Put(key, value []byte) error { return tx.PutWith(key, value, PutOptions{}) }

// PutWith is Put with a placement or a tag.
func (tx *Tx) PutWith(key, value []byte, opts PutOptions) error {
	return tx.write(func() { tx.batch.PutWith(key, value, opts) })
}

// Delete removes key, when the transaction commits.
func (tx *Tx) Delete(key []byte) error {
	return tx.write(func() { tx.batch.Delete(key) })
}

// write makes one write. If that is past a limit, the transaction goes on without it.
func (tx *Tx) write(add func()) error {
	if tx.snapshot.at.Closed() {
		return ErrClosed
	}
	add()
	if err := tx.batch.err; err != nil {
		tx.batch.err = nil
		return err
	}
	var e pack.Entry
	tx.batch.writes.Entries().Newest(&e)
	tx.own.Add(&e)
	return nil
}

// Get is [DB.Get] within the transaction.
func (tx *Tx) Get(key []byte) ([]byte, error) { return tx.snapshot.Get(key) }

// AppendValue is [DB.AppendValue] within the transaction.
func (tx *Tx) AppendValue(dst, key []byte) ([]byte, error) { return tx.snapshot.AppendValue(dst, key) }

// GetMany is [DB.GetMany] within the transaction.
func (tx *Tx) GetMany(keys [][]byte) ([][]byte, error) { return tx.snapshot.GetMany(keys) }

// NewIter is [DB.NewIter] within the transaction. It sees the writes made before the call, and not those after.
func (tx *Tx) NewIter(opts *IterOptions) (*Iterator, error) { return tx.snapshot.NewIter(opts) }
