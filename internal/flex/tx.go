package flex

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

// Tx is any number of changes to one space that go into one batch. It is for one goroutine. After an error, Abort it.
type Tx struct {
	space  *Space
	*draft      // nil once the Tx has ended
	locked bool // whether ending it unlocks the space
}

var errTxOver = errors.New("flex: use of a Tx that is staged or has ended")

// Begin waits for readers and any other Tx, and holds them off until Commit or Abort. Do not call the Space meanwhile.
func (s *Space) Begin() *Tx {
	s.mu.Lock()
	return &Tx{space: s, draft: takeDraft(s), locked: true}
}

// Commit ends a staged Tx whose batch was applied.
func (tx *Tx) Commit() {
	if tx.draft != nil && tx.staged {
		tx.space.setState(tx.size, tx.index)
		tx.changed = false
	}
	tx.Abort()
}

// Abort ends a Tx whose batch failed or was not applied: the space goes back to what the store holds.
// After Commit or Abort it does nothing.
func (tx *Tx) Abort() {
	if tx.draft == nil {
		return
	}
	if tx.changed {
		tx.space.index = nil // it was edited in place
	}
	tx.release()
	tx.draft = nil
	if tx.locked {
		tx.space.mu.Unlock()
	}
}

// usable returns the reason why tx takes no more changes.
func (tx *Tx) usable() error {
	if tx.draft == nil || tx.staged {
		return errTxOver
	}
	return tx.err
}

// prepare checks the arguments that every change has, and loads the space.
func (tx *Tx) prepare(off, n int64) error {
	if err := tx.usable(); err != nil {
		return err
	}
	if off < 0 || n < 0 {
		return fmt.Errorf("%d bytes at offset %d: %w", n, off, ErrRange)
	}
	if !tx.changed {
		if err := tx.space.load(); err != nil {
			return err
		}
		tx.size, tx.index = tx.space.size, tx.space.index
	}
	return nil
}

// admit checks that n more bytes fit after off, and counts the data among them against MaxTxBytes.
func (tx *Tx) admit(off, n int64, data int) error {
	if n > MaxSize-off {
		return fmt.Errorf("%d bytes after %d pass the largest size: %w", n, off, ErrTooLarge)
	}
	if data > MaxTxBytes-tx.written {
		return fmt.Errorf("more than %d bytes in one batch: %w", MaxTxBytes, ErrTooLarge)
	}
	tx.written += data
	return nil
}

// fail keeps an error that may have left a change half made, so that it is never staged.
func (tx *Tx) fail(err error) error {
	tx.err = err
	return err
}

// WriteAt writes p at off, leaving a hole if that is past the end. Consecutive writes share records.
// The Tx borrows p until Stage returns.
func (tx *Tx) WriteAt(p []byte, off int64) error {
	n := int64(len(p))
	if err := tx.prepare(off, n); err != nil || n == 0 {
		return err
	}
	if err := tx.admit(off, n, len(p)); err != nil {
		return err
	}
	if off > tx.size {
		if err := tx.splice(tx.size, 0, nil, off-tx.size); err != nil {
			return tx.fail(err)
		}
	}
	cut := min(n, tx.size-off)
	if tx.index == nil {
		if off+n <= SmallSize {
			return tx.fail(tx.splice(off, cut, p, 0))
		}
		// What follows off is all overwritten, and need not be carried into the large form.
		if err := tx.spliceSmall(off, cut, nil, 0); err != nil {
			return tx.fail(err)
		}
		if err := tx.promote(); err != nil {
			return tx.fail(err)
		}
	}
	return tx.fail(tx.writeLarge(p, off))
}

// Insert puts p at off, which is at most the size, and shifts what follows. The Tx borrows p until Stage returns.
func (tx *Tx) Insert(p []byte, off int64) error { return tx.insert(off, p, 0) }

// InsertHole is Insert of n zeros that take no room.
func (tx *Tx) InsertHole(off, n int64) error { return tx.insert(off, nil, n) }

func (tx *Tx) insert(off int64, p []byte, hole int64) error {
	n := hole + int64(len(p))
	if err := tx.prepare(off, n); err != nil {
		return err
	}
	if off > tx.size {
		return fmt.Errorf("insert at offset %d of %d bytes: %w", off, tx.size, ErrRange)
	}
	if err := tx.admit(tx.size, n, len(p)); err != nil {
		return err
	}
	return tx.fail(tx.splice(off, 0, p, hole))
}

// Collapse removes n bytes from off, all within the size, and shifts what follows.
func (tx *Tx) Collapse(off, n int64) error {
	if err := tx.prepare(off, n); err != nil {
		return err
	}
	if n > tx.size-off {
		return fmt.Errorf("collapse of %d bytes at offset %d of %d: %w", n, off, tx.size, ErrRange)
	}
	return tx.fail(tx.splice(off, n, nil, 0))
}

// PunchHole zeroes n bytes from off and frees their room. The size stays.
func (tx *Tx) PunchHole(off, n int64) error {
	if err := tx.prepare(off, n); err != nil || off >= tx.size {
		return err
	}
	n = min(n, tx.size-off)
	return tx.fail(tx.splice(off, n, nil, n))
}

// Truncate sets the size. Truncate(0) removes the space: it reads nothing, takes constant time, and works on a
// damaged space.
func (tx *Tx) Truncate(size int64) error {
	if size == 0 && tx.usable() == nil {
		tx.becomeSmall(0)
		return nil
	}
	if err := tx.prepare(size, 0); err != nil {
		return err
	}
	keep := min(size, tx.size)
	return tx.fail(tx.splice(keep, tx.size-keep, nil, size-keep))
}

// splice replaces cut bytes at off by p or by a hole, in the form that the new size calls for.
func (tx *Tx) splice(off, cut int64, p []byte, hole int64) error {
	added := int64(len(p)) + hole
	if cut == 0 && added == 0 {
		return nil
	}
	tx.cut = tx.cut || cut > 0
	if tx.size-cut+added <= SmallSize {
		if tx.index != nil {
			if err := tx.demote(off, cut); err != nil {
				return err
			}
			cut = 0
		}
		return tx.spliceSmall(off, cut, p, hole)
	}
	if tx.index == nil {
		if err := tx.promote(); err != nil {
			return err
		}
	}
	if err := tx.endRun(); err != nil {
		return err
	}
	tx.size += added - cut
	if len(p) == 0 {
		return tx.edit(edit{off, cut, flextree.Extent{Len: hole}})
	}
	for len(p) > 0 {
		n := min(len(p), RecordSize)
		if err := tx.addData(off, cut, p[:n]); err != nil {
			return err
		}
		p, off, cut = p[n:], off+int64(n), 0
	}
	return nil
}
