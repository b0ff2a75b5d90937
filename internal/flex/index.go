package flex

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

// index is a large space in memory: the tree of its last checkpoint, with the log applied.
type index struct {
	tree                 *flextree.Tree
	generation           uint64
	nextRecord           uint64
	logRecords, logBytes int
	// pendingHead replaces an outdated head with the next change. It is nil if the stored head can stay.
	pendingHead []byte
}

func (s *Space) treeConfig() flextree.Config {
	return flextree.Config{
		Fanout:      s.engine.tuning.fanout,
		CachedNodes: s.engine.tuning.cachedNodes,
		ReadNode: func(id uint64) ([]byte, error) {
			return s.engine.store.AppendValue(nil, s.appendKey(nil, name{kindNode, id}))
		},
	}
}

func newIndex(tree *flextree.Tree, nextRecord uint64) *index {
	return &index{tree: tree, generation: generations.Add(1), nextRecord: nextRecord}
}

// wholeLog is the limit of readIndex that sets none.
const wholeLog = math.MaxInt

// readIndex decodes a large head and replays at most limit log records. It is done with h before it uses buf.
// If a log record fails, the index comes with the error, good only for its count of the records before that one.
func (s *Space) readIndex(h head, limit int, buf *buffer) (*index, error) {
	tree, err := flextree.Decode(h.tree, s.treeConfig())
	if err != nil {
		return nil, err
	}
	if tree.Size() <= SmallSize {
		return nil, corruptf("a tree of only %d bytes", tree.Size())
	}
	x := newIndex(tree, h.nextRecord)
	if h.outdated {
		x.pendingHead = h.rewritten()
	}
	for x.logRecords < limit {
		stored, err := buf.get(s, name{kindLog, uint64(x.logRecords)})
		if errors.Is(err, device.ErrNotFound) {
			break
		}
		if err == nil {
			err = x.replay(stored)
		}
		if err != nil {
			return x, fmt.Errorf("log record %d: %w", x.logRecords, err)
		}
		x.logRecords++
		x.logBytes += len(stored)
	}
	return x, nil
}

// edit is the one operation of the logical log: it replaces cut bytes at off by an extent. Either may be empty.
type edit struct {
	off, cut int64
	extent   flextree.Extent
}

func (e edit) appendTo(dst []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(e.off))
	dst = binary.AppendUvarint(dst, uint64(e.cut))
	return flextree.AppendExtent(dst, e.extent)
}

func (x *index) apply(e edit, sweep *flextree.Sweep) error {
	if e.cut > 0 {
		if err := x.tree.Collapse(e.off, e.off+e.cut, sweep); err != nil {
			return err
		}
	}
	if e.extent.Len == 0 {
		return nil
	}
	x.nextRecord = max(x.nextRecord, e.extent.Record+1)
	return x.tree.Insert(e.off, e.extent)
}

func (x *index) replay(stored []byte) error {
	// A batch that detaches a subtree logs nothing, so each logged edit freed all that it cut.
	sweep := flextree.Sweep{Budget: math.MaxInt}
	d := flextree.NewDecoder(stored)
	for len(d.Rest()) > 0 {
		size := x.tree.Size()
		e := edit{off: d.Int(0, size)}
		e.cut, e.extent = d.Int(0, size-e.off), d.Extent()
		if err := d.Err(); err != nil {
			return err
		}
		if e.extent.Len > MaxSize-(size-e.cut) {
			return corruptf("an edit passes the largest size")
		}
		if err := x.apply(e, &sweep); err != nil {
			return err
		}
		sweep.Freed = sweep.Freed[:0]
	}
	if x.tree.Size() <= SmallSize {
		return corruptf("the log leaves only %d bytes", x.tree.Size())
	}
	return nil
}

// checkpointDue reports whether to store the tree instead of logging pending more bytes.
func (x *index) checkpointDue(t tuning, pending int) bool {
	puts, deletes := x.tree.Backlog()
	return x.tree.HasAtMost(t.headExtents) || puts > t.dirtyNodes || deletes > 2*t.dirtyNodes ||
		x.logRecords >= t.logRecords || x.logBytes+pending > t.logBytes
}

// checkpoint stages the dirty nodes and the head, and empties the log. It returns scratch, perhaps grown.
func (x *index) checkpoint(w *stager, scratch []byte) []byte {
	for i := range x.logRecords {
		w.delete(name{kindLog, uint64(i)})
	}
	x.logRecords, x.logBytes, x.pendingHead = 0, 0, nil
	scratch = x.tree.Checkpoint(appendLargeHead(scratch[:0], x.nextRecord), w)
	w.put(headName, scratch)
	return scratch
}

func (x *index) appendLog(w *stager, edits []byte) {
	if x.pendingHead != nil {
		w.put(headName, x.pendingHead)
		x.pendingHead = nil
	}
	w.put(name{kindLog, uint64(x.logRecords)}, edits)
	x.logRecords++
	x.logBytes += len(edits)
}
