package lsmindex

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Commit applies all of b or none of it, and leaves b as it was. When it returns nil the changes are durable.
//
// [device.ErrNoSpace] means that nothing was applied; a batch that only deletes may use half of a reserve, and so works
// when others do not. If the device fails at the moment of commitment, the outcome shows only when the index is opened
// again, and until then every commit fails.
func (x *Index) Commit(b *Batch) error {
	if err := x.commit(b); err != nil {
		return fmt.Errorf("commit to index: %w", err)
	}
	return nil
}

func (x *Index) commit(b *Batch) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	if err := x.writable(); err != nil || b == nil {
		return err
	}
	if b.err != nil || len(b.entries) == 0 {
		return b.err
	}
	entries := b.sorted()
	err := x.add(entries, keepAll)
	if errors.Is(err, device.ErrNoSpace) {
		err = x.addToFullDevice(entries)
	}
	if err == nil {
		// The batch is durable whatever happens here, and the next commit takes up what is left undone.
		_ = x.compact(context.Background(), index.Routine, keepAll)
	}
	return err
}

// Compact rewrites the index into the form that is smallest and fastest to read. Commits wait meanwhile. It works in
// steps, and what it has done when ctx ends stays done. It goes round damage, and then reports it.
func (x *Index) Compact(ctx context.Context) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	err := x.writable()
	if err == nil {
		x.current.tree.ForgetDamage()
		err = x.compact(ctx, index.Rewrite, keepNone)
	}
	if err != nil {
		return fmt.Errorf("compact index: %w", err)
	}
	return nil
}

// The caller of each method below holds writing.

func (x *Index) writable() error {
	if err := x.repairable(); err != nil || x.current.damage == nil {
		return err
	}
	return fmt.Errorf("the index needs Repair: %w", x.current.damage)
}

func (x *Index) repairable() error {
	switch {
	case x.current == nil:
		return device.ErrClosed
	case x.writer == nil:
		return device.ErrReadOnly
	}
	return x.writer.failure
}

// addToFullDevice compacts first, so that the tombstones of one batch at most lie in the reserve. If they could pile up
// there, they would take the room of the compaction that alone can drop them.
func (x *Index) addToFullDevice(entries []index.Entry) error {
	_ = x.compact(context.Background(), index.Rewrite, keepNone) // however far it gets, the next attempt decides
	if slices.ContainsFunc(entries, func(e index.Entry) bool { return e.Flags&index.Deleted == 0 }) {
		return x.add(entries, keepAll)
	}
	return x.add(entries, keepHalf)
}

func (x *Index) add(entries []index.Entry, keep portion) (err error) {
	// An attempt that meets damage in a partition teaches the engine to write around it.
	for range x.current.tree.Stats().Partitions + 1 {
		err = x.edit(keep, func(e index.Edit) error { return e.Add(slices.Values(entries), nil) })
		if !errors.Is(err, device.ErrCorrupt) {
			break
		}
	}
	return err
}

func (x *Index) compact(ctx context.Context, urge index.Urge, keep portion) error {
	var damage error
	// Each step that meets damage takes a partition out of the later ones.
	for failures := 0; x.current.tree.NeedsCompaction(urge); {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := x.edit(keep, func(e index.Edit) error { return e.Compact(urge) })
		if errors.Is(err, device.ErrCorrupt) && failures < x.current.tree.Stats().Partitions {
			damage, failures = err, failures+1
		} else if err != nil {
			return err
		}
	}
	return cmp.Or(x.writer.trash.empty(), damage)
}

func (x *Index) edit(keep portion, change func(index.Edit) error) error {
	return x.advance(keep, func() (index.Version, []record.Ref, error) { return edited(x.current.tree, change) })
}

// advance makes the next version durable, and then shows it to readers.
func (x *Index) advance(keep portion, build builder) error {
	next, obsolete, err := x.writer.write(x.current, keep, build)
	if err != nil {
		return err
	}
	x.writer.trash.add(x.replace(next), obsolete)
	return nil
}

// edited returns the tree that change makes, and the objects that only the old one needs.
func edited(tree index.Version, change func(index.Edit) error) (next index.Version, obsolete []record.Ref, err error) {
	edit := tree.Edit(func(*index.Entry) {})
	err = change(edit)
	if err == nil {
		next, obsolete, err = edit.Finish()
	}
	if err != nil {
		edit.Discard()
	}
	return next, obsolete, err
}
