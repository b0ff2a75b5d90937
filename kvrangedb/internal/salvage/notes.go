package salvage

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
)

// Destination is the store that a salvage fills. Writes wait in a batch, and reads do not see them before Commit.
type Destination interface {
	Put(key, value, tag []byte, placement homes.Placement)
	Delete(key []byte)
	// IsFull reports whether the batch is worth committing.
	IsFull() bool
	Commit() error
	// AppendValue returns device.ErrNotFound for an absent key.
	AppendValue(dst, key []byte) ([]byte, error)
	// Scan visits the keys of a range in order. Visit may write to those that it has been given.
	Scan(keys index.Range, visit func(key, value []byte) error) error
}

func commitIfFull(to Destination) error {
	if to.IsFull() {
		return to.Commit()
	}
	return nil
}

// rewrite is Scan for a visit that writes. It commits the writes.
func rewrite(to Destination, keys index.Range, visit func(key, value []byte) error) error {
	err := to.Scan(keys, func(key, value []byte) error {
		if err := visit(key, value); err != nil {
			return err
		}
		return commitIfFull(to)
	})
	return errors.Join(err, to.Commit())
}

// notes is the best candidate so far for each key. They are kept in the copy, each in the place of its key's value,
// so that they take no memory and come back in order.
type notes struct {
	to Destination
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
	n.to.Put(key, n.buf, nil, homes.Cold)
	n.uncommitted[string(key)] = c
	if n.to.IsFull() {
		return n.flush()
	}
	return nil
}

func (n *notes) flush() error {
	clear(n.uncommitted)
	return n.to.Commit()
}

// deleteRange makes a range delete the candidate of each key in it that has an older one.
func (n *notes) deleteRange(keys index.Range, at candidate) error {
	if err := n.flush(); err != nil {
		return err
	}
	return rewrite(n.to, keys, func(key, note []byte) error {
		c, err := parseCandidate(note)
		if err == nil && c.kind != deleted && c.rank.before(at.rank) {
			n.to.Put(key, at.append(n.buf[:0]), nil, homes.Cold)
		}
		return err
	})
}
