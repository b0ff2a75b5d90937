package lsmindex

import (
	"bytes"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
)

// Get returns the payload of key, which is the caller's, or [device.ErrNotFound].
func (x *Index) Get(key []byte) ([]byte, error) {
	if err := checkKey(key); err != nil {
		return nil, fmt.Errorf("get from index: %w", err)
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.current == nil {
		return nil, fmt.Errorf("get from index: %w", device.ErrClosed)
	}
	var e index.Entry
	found, err := x.current.tree.Get(key, &e, new(index.Tally))
	if err != nil {
		return nil, fmt.Errorf("get %.40q from index: %w", key, err)
	}
	if !found || e.Flags&index.Deleted != 0 {
		return nil, device.ErrNotFound
	}
	return append([]byte{}, e.Payload...), nil
}

// Ascend calls visit with each key from lower up to, but not including, upper, until visit returns false. A nil bound
// is no bound. The slices that visit gets are read-only, and valid until it returns.
//
// The scan sees the index as it was when Ascend was called. Visit may use the index, and commit to it.
func (x *Index) Ascend(lower, upper []byte, visit func(key, payload []byte) bool) error {
	return x.scan(lower, upper, index.Forward, visit)
}

// Descend is [Index.Ascend] over the same keys, from the greatest to the least.
func (x *Index) Descend(lower, upper []byte, visit func(key, payload []byte) bool) error {
	return x.scan(lower, upper, index.Backward, visit)
}

func (x *Index) scan(lower, upper []byte, dir index.Direction, visit func(key, payload []byte) bool) error {
	v, err := x.beginScan()
	if err != nil {
		return fmt.Errorf("scan index: %w", err)
	}
	defer v.scans.Add(-1)
	bounds := index.Range{Start: bytes.Clone(lower), End: bytes.Clone(upper)} // visit may reuse the caller's
	if bounds.Empty() {
		return nil
	}
	from := bounds.Start
	if dir == index.Backward {
		from = bounds.End
	}
	s := v.tree.Scan(bounds, new(index.Tally), nil)
	e, err := x.move(s, func() *index.Entry { return s.Seek(from, dir) })
	for ; e != nil && bounds.Contains(e.Key); e, err = x.move(s, s.Step) {
		if e.Flags&index.Deleted == 0 && !visit(e.Key, e.Payload) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("scan index: %w", err)
	}
	return nil
}

// beginScan returns the current version, whose objects stay on the device until the caller lowers its count of scans.
func (x *Index) beginScan() (*version, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.current == nil {
		return nil, device.ErrClosed
	}
	x.current.scans.Add(1)
	return x.current, nil
}

// move makes one move of s, unless the index is closed.
func (x *Index) move(s index.Cursor, move func() *index.Entry) (*index.Entry, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.current == nil {
		return nil, device.ErrClosed
	}
	e := move()
	return e, s.Err()
}
