package lsmindex

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Range is the keys from Lower up to, but not including, Upper. A nil bound is no bound.
type Range struct{ Lower, Upper []byte }

// Repair replaces the index, atomically, with a copy of all that can be read. It returns the ranges in which keys may be
// missing, in order; no key goes back to an earlier payload. It needs room for the copy, and commits wait meanwhile.
func (x *Index) Repair(ctx context.Context) (lost []Range, err error) {
	x.writing.Lock()
	defer x.writing.Unlock()
	if err := x.repairable(); err != nil {
		return nil, fmt.Errorf("repair index: %w", err)
	}
	c := copier{from: x.current.tree, to: x.engine.Empty(), trash: &x.writer.trash, stepBytes: x.sizes.Rewrite}
	err = x.advance(keepNone, func() (index.Version, []record.Ref, error) {
		err := c.copyAll(ctx)
		return c.to, slices.Collect(c.from.Objects()), err
	})
	if err != nil {
		return nil, fmt.Errorf("repair index: %w", err)
	}
	// The repair is durable whatever happens here, and Close takes up what is left undone.
	x.writer.unswept = true
	_, _ = x.writer.trash.empty(), x.writer.sweep(x.current)
	for _, r := range c.lost {
		lost = append(lost, Range{r.Start, r.End})
	}
	return lost, nil
}

// A copier builds one tree from what can be read of another, in steps that bound its memory.
type copier struct {
	from, to  index.Version
	trash     *trash
	stepBytes int

	pending      []index.Entry // in key order
	pendingBytes int
	lost         []index.Range
}

func (c *copier) copyAll(ctx context.Context) error {
	for start := []byte(nil); ; {
		stop, err := c.copyFrom(ctx, start)
		if err == nil {
			break
		}
		if !errors.Is(err, device.ErrCorrupt) {
			return err
		}
		start = bytes.Clone(c.from.NextBoundary(stop))
		c.lose(index.Range{Start: stop, End: start})
		if start == nil {
			break
		}
	}
	if err := c.addPending(); err != nil || len(c.lost) == 0 {
		return err
	}
	return c.rescue(ctx)
}

// copyFrom copies the keys from start on. If it fails, it returns the first key that it has not covered.
func (c *copier) copyFrom(ctx context.Context, start []byte) (stop []byte, err error) {
	stop = bytes.Clone(start)
	s := c.from.Scan(index.Range{}, nil, nil)
	for e := s.Seek(start, index.Forward); e != nil; e = s.Step() {
		if err := c.take(ctx, e); err != nil {
			return stop, err
		}
		stop = append(append(stop[:0], e.Key...), 0)
	}
	return stop, s.Err()
}

func (c *copier) lose(r index.Range) {
	last := len(c.lost) - 1
	if last >= 0 && bytes.Equal(c.lost[last].End, r.Start) {
		c.lost[last].End = r.End
		return
	}
	c.lost = append(c.lost, r)
}

// rescue copies the keys of the lost ranges that a Get can still answer, such as those overwritten since the damage.
// A scan needs every layer of its range, and a Get only the newest that has the key.
func (c *copier) rescue(ctx context.Context) error {
	var keys [][]byte
	err := c.from.Check(func(e *index.Entry) error {
		if slices.ContainsFunc(c.lost, func(r index.Range) bool { return r.Contains(e.Key) }) {
			keys = append(keys, bytes.Clone(e.Key))
		}
		return ctx.Err()
	}, func(index.Damage) {})
	if err != nil {
		return err
	}
	slices.SortFunc(keys, bytes.Compare)
	for _, key := range slices.CompactFunc(keys, bytes.Equal) {
		var e index.Entry
		found, err := c.from.Get(key, &e, nil)
		if found && err == nil {
			err = c.take(ctx, &e)
		}
		if err != nil && !errors.Is(err, device.ErrCorrupt) {
			return err
		}
	}
	return c.addPending()
}

func (c *copier) take(ctx context.Context, e *index.Entry) error {
	if e.Flags&index.Deleted != 0 {
		return nil
	}
	c.pending = append(c.pending, index.Entry{Key: bytes.Clone(e.Key), Payload: bytes.Clone(e.Payload)})
	c.pendingBytes += len(e.Key) + len(e.Payload)
	if c.pendingBytes < c.stepBytes {
		return ctx.Err()
	}
	return c.addPending()
}

func (c *copier) addPending() error {
	next, obsolete, err := edited(c.to, func(e index.Edit) error { return e.Add(slices.Values(c.pending), nil) })
	if errors.Is(err, device.ErrCorrupt) {
		return errors.New("the copy is damaged too: " + err.Error()) // not wrapped, or it would be gone round
	}
	if err != nil {
		return err
	}
	c.to, c.pending, c.pendingBytes = next, c.pending[:0], 0
	for _, records := range c.trash.objects.Extents(obsolete...) {
		c.trash.addUnused(records)
	}
	return c.trash.empty()
}
