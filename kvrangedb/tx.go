package kvrangedb

import (
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Tx is a transaction. It reads the store as it was when it began, with its own writes on top. It is for one
// goroutine, and only until the function given to [DB.Update] returns.
type Tx struct {
	snapshot Snapshot
	batch    Batch
	own      ownWrites
	// The number of the table that was active when it began.
	firstTable uint64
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
	tx, err := db.begin()
	if err != nil {
		return err
	}
	defer tx.end()
	if err := fn(tx); err != nil {
		return err
	}
	w := writers.Get().(*writer)
	defer w.release()
	return db.commit(w, &tx.batch, tx)
}

// history keeps the sealed tables that open transactions must be checked against. It is under commits.mu.
type history struct {
	// How many transactions began in each table.
	openTxs map[uint64]int
	sealed  []*table
}

const maxHistory = 16

func (h *history) remember(t *table) {
	if len(h.openTxs) > 0 {
		h.sealed = append(h.sealed, t)
		h.sealed = slices.Delete(h.sealed, 0, max(0, len(h.sealed)-maxHistory))
	}
}

func (db *DB) begin() (*Tx, error) {
	tx := &Tx{snapshot: Snapshot{db: db}}
	c := &db.commits
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := db.pin(&tx.snapshot.view, nextStripe()); err != nil {
		return nil, err
	}
	tx.snapshot.view.own, tx.firstTable = &tx.own, c.active.number
	if c.openTxs == nil {
		c.openTxs = map[uint64]int{}
	}
	c.openTxs[tx.firstTable]++
	return tx, nil
}

func (tx *Tx) end() {
	_ = tx.snapshot.Close() // it cannot fail
	c := &tx.snapshot.db.commits
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.openTxs[tx.firstTable]--; c.openTxs[tx.firstTable] == 0 {
		delete(c.openTxs, tx.firstTable)
	}
	for len(c.sealed) > 0 && c.openTxs[c.sealed[0].number] == 0 {
		c.sealed = slices.Delete(c.sealed, 0, 1)
	}
}

// validate looks for a write to one of the transaction's keys that it did not see. The caller holds commits.mu.
func (tx *Tx) validate() error {
	c := &tx.snapshot.db.commits
	behind := int(c.active.number - tx.firstTable)
	if behind > len(c.sealed) {
		return fmt.Errorf("%w: it was open for too long to tell", ErrConflict)
	}
	began := tx.snapshot.view.tables[0]
	for e := tx.batch.writes(); e.next(); {
		hash := memtable.Hash(e.Key)
		changed := func(t *table) bool { return t.Changed(began, hash, e.Key) }
		if changed(c.active) || slices.ContainsFunc(c.sealed[len(c.sealed)-behind:], changed) {
			return fmt.Errorf("%w: key %q", ErrConflict, e.Key)
		}
	}
	return nil
}

// Put sets key to value, when the transaction commits.
func (tx *Tx) Put(key, value []byte) error { return tx.PutWith(key, value, PutOptions{}) }

// PutWith is Put with a placement or a tag.
func (tx *Tx) PutWith(key, value []byte, opts PutOptions) error {
	return tx.write(uncommitted, func() { tx.batch.PutWith(key, value, opts) })
}

// Delete removes key, when the transaction commits.
func (tx *Tx) Delete(key []byte) error {
	return tx.write(lsm.Deleted, func() { tx.batch.Delete(key) })
}

// write makes one write. If that is past a limit, the transaction goes on without it.
func (tx *Tx) write(flags lsm.Flags, add func()) error {
	if tx.snapshot.closed.Load() {
		return ErrClosed
	}
	start := len(tx.batch.data)
	add()
	if err := tx.batch.err; err != nil {
		tx.batch.err = nil
		return err
	}
	var e pack.Entry
	e.Parse(tx.batch.data[start:])
	tx.own.set(lsm.Entry{Key: e.Key, Payload: e.Raw, Flags: flags})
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
