package salvage

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/kv"
)

// batchSize is how many bytes are committed to the copy together.
const batchSize = 256 << 10

// writer commits to the copy in batches.
type writer struct {
	to    kv.Store
	batch kv.Batch
}

func newWriter(to kv.Store) *writer { return &writer{to, to.NewBatch()} }

func (w *writer) isFull() bool { return w.batch.Size() >= batchSize }

func (w *writer) commit() error {
	defer w.batch.Reset()
	return w.to.Apply(w.batch)
}

func (w *writer) commitIfFull() error {
	if w.isFull() {
		return w.commit()
	}
	return nil
}

// each visits the keys that the copy has in a range, as they are at the call. Visit may add to the batch.
func (w *writer) each(keys index.Range, visit func(key, value []byte) error) error {
	const long = 1 << 20
	it, err := w.to.NewIter(kv.IterOptions{LowerBound: keys.Start, UpperBound: keys.End, ScanLength: long})
	if err != nil {
		return err
	}
	defer it.Close()
	for ok := it.First(); ok; ok = it.Next() {
		value, err := it.Value()
		if err == nil {
			err = visit(it.Key(), value)
		}
		if err == nil {
			err = w.commitIfFull()
		}
		if err != nil {
			return err
		}
	}
	return errors.Join(it.Err(), w.commit())
}

// notes is the best candidate so far for each key. They are kept in the copy, each in the place of its key's value,
// so that they take no memory and come back in order.
type notes struct {
	*writer
	// uncommitted is those in the batch.
	uncommitted map[string]candidate
	buf         []byte
}

func (n *notes) get(key []byte) (c candidate, found bool, err error) {
	if c, ok := n.uncommitted[string(key)]; ok {
		return c, true, nil
	}
	note, err := n.to.AppendValue(n.buf[:0], key)
	if errors.Is(err, device.ErrNotFound) {
		return c, false, nil
	}
	if err == nil {
		c, err = parseCandidate(note)
	}
	return c, true, err
}

// offer keeps c if it is the newest so far.
func (n *notes) offer(key []byte, c candidate) error {
	met, found, err := n.get(key)
	if err != nil {
		return err
	}
	if found {
		c = c.after(met)
	}
	if found && c == met {
		return nil
	}
	n.buf = c.append(n.buf[:0])
	n.batch.Put(key, n.buf, kv.PutOptions{Placement: kv.Cold})
	n.uncommitted[string(key)] = c
	if n.isFull() {
		return n.flush()
	}
	return nil
}

func (n *notes) flush() error {
	clear(n.uncommitted)
	return n.commit()
}

// deleteRange makes a range delete the candidate of each key in it that has an older one.
func (n *notes) deleteRange(keys index.Range, at candidate) error {
	if err := n.flush(); err != nil {
		return err
	}
	return n.each(keys, func(key, note []byte) error {
		c, err := parseCandidate(note)
		if err == nil && c.kind != deleted && c.rank.before(at.rank) {
			n.batch.Put(key, at.append(n.buf[:0]), kv.PutOptions{Placement: kv.Cold})
		}
		return err
	})
}
