package flex

import (
	"context"
	"fmt"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Update runs change in a Tx of its own and applies it through b, which it resets first.
func (s *Space) Update(b kv.Batch, change func(*Tx) error) error {
	return s.Begin().update(b, change)
}

func (tx *Tx) update(b kv.Batch, change func(*Tx) error) error {
	defer tx.Abort()
	if err := change(tx); err != nil || !tx.changed {
		return err
	}
	b.Reset()
	if _, err := tx.Stage(b); err != nil {
		return err
	}
	if b.Len() > 0 {
		if err := tx.space.engine.store.Apply(b); err != nil {
			return err
		}
	}
	tx.Commit()
	return nil
}

// inSteps applies one batch for each call of step, while the space is large and step has more to do.
// Others may use the space in between.
func (s *Space) inSteps(ctx context.Context, step func(*Tx) (more bool, err error)) error {
	b := s.engine.store.NewBatch()
	for more := true; more; {
		if err := ctx.Err(); err != nil {
			return err
		}
		more = false
		err := s.Update(b, func(tx *Tx) (err error) {
			if err = tx.prepare(0, 0); err == nil && tx.index != nil {
				more, err = step(tx)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// NeedsReclaim reports whether a committed Tx cut away more extents than it could free. It does no I/O.
func (s *Space) NeedsReclaim() bool { return s.needsReclaim.Load() }

// Reclaim frees those extents, in batches of its own between which others may use the space. It changes neither the
// contents nor the Summary, so run it in the background.
func (s *Space) Reclaim(ctx context.Context) error {
	return s.inSteps(ctx, func(tx *Tx) (bool, error) {
		tree := tx.index.tree
		tx.changed = tree.HasDetached()
		err := tree.Reclaim(&tx.sweep)
		return tree.HasDetached(), err
	})
}

// One batch of Defragment ends after it has rewritten defragBytes, or looked at defragExtents.
const (
	defragBytes   = 4 << 20
	defragExtents = 1 << 16
)

// Defragment rewrites the short extents in n bytes from off as long ones. It applies batches of its own, and changes
// neither the contents nor the Summary.
func (s *Space) Defragment(ctx context.Context, off, n int64) error {
	if off < 0 || n < 0 {
		return fmt.Errorf("%d bytes at offset %d: %w", n, off, ErrRange)
	}
	end := off + min(n, MaxSize-off)
	var data []byte
	return s.inSteps(ctx, func(tx *Tx) (bool, error) {
		buf := takeBuffer()
		defer buf.release()
		data = data[:0]
		end := min(end, tx.size)
		for seen := 0; off < end && len(data) < defragBytes && seen < defragExtents; {
			piece, err := nextPiece(tx.index.tree, off, end)
			if err != nil {
				return false, err
			}
			if piece.fragmented {
				data = append(data, make([]byte, piece.length)...)
				record := data[len(data)-int(piece.length):]
				if _, err := s.readLarge(tx.index, record, off, buf, nil); err != nil {
					return false, err
				}
				if err := tx.overwrite(off, record); err != nil {
					return false, err
				}
			}
			off += piece.length
			seen += piece.extents
		}
		return off < end, nil
	})
}

// piece is a stretch that Defragment either leaves alone or makes one record.
type piece struct {
	length     int64
	extents    int
	fragmented bool
}

// nextPiece returns the piece at off: a hole, a full record, or up to RecordSize bytes of the data before either.
func nextPiece(tree *flextree.Tree, off, end int64) (p piece, err error) {
	err = tree.Visit(off, end, func(_ int64, e flextree.Extent) bool {
		if e.Record == flextree.Hole || (e.HasRecord() && e.Len == RecordSize) {
			if p.extents == 0 {
				p = piece{length: e.Len, extents: 1}
			}
			return false
		}
		p.fragmented = p.extents > 0 || !e.IsWholeRecord()
		p.length += min(e.Len, RecordSize-p.length)
		p.extents++
		return p.length < RecordSize
	})
	return p, err
}
