package flex

import (
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

// kind is the byte that follows a space's prefix in each of its keys.
type kind byte

const (
	kindHead  kind = iota // the contents of a small space, or the root of a large one
	kindLog               // edits of the tree since its checkpoint
	kindNode              // a node of the tree
	kindUsage             // the live spans of a partly dead data record
	kindData              // a data record
	kindEnd
)

// name is the part of a key after the prefix. The head's has no number.
type name struct {
	kind   kind
	number uint64
}

var headName = name{kind: kindHead}

func (s *Space) appendBound(dst []byte, k kind) []byte {
	return append(append(dst, s.prefix...), byte(k))
}

func (s *Space) appendKey(dst []byte, n name) []byte {
	dst = s.appendBound(dst, n.kind)
	if n.kind == kindHead {
		return dst
	}
	return binary.BigEndian.AppendUint64(dst, n.number)
}

// parseName is the inverse of appendKey, on a key without its prefix.
func parseName(suffix []byte) (n name, ok bool) {
	if len(suffix) == 1 && kind(suffix[0]) == kindHead {
		return headName, true
	}
	if len(suffix) != 9 || kind(suffix[0]) == kindHead {
		return name{}, false
	}
	return name{kind(suffix[0]), binary.BigEndian.Uint64(suffix[1:])}, true
}

// stager adds the records of one space to a batch.
type stager struct {
	space *Space
	batch kv.Batch
	key   []byte
}

func (w *stager) put(n name, value []byte) {
	w.key = w.space.appendKey(w.key[:0], n)
	w.batch.Put(w.key, value, kv.PutOptions{Placement: kv.Cold})
}

func (w *stager) delete(n name) {
	w.key = w.space.appendKey(w.key[:0], n)
	w.batch.Delete(w.key)
}

// useReserve lets the batch put a little on a full device, where only a batch with a delete may. The record that it
// deletes never exists.
func (w *stager) useReserve() { w.delete(name{kindData, flextree.Hole}) }

// deleteKinds deletes every record of the kinds in [from, to).
func (w *stager) deleteKinds(from, to kind) {
	w.key = w.space.appendBound(w.space.appendBound(w.key[:0], from), to)
	w.batch.DeleteRange(w.key[:len(w.key)/2], w.key[len(w.key)/2:])
}

// setQueued adds the space to the engine's list of those that need Reclaim, or takes it off.
func (w *stager) setQueued(queued bool) {
	queue := w.space.engine.queue
	if len(queue) == 0 {
		return
	}
	w.key = append(append(w.key[:0], queue...), w.space.prefix...)
	if queued {
		w.batch.Put(w.key, nil, kv.PutOptions{Placement: kv.Cold})
	} else {
		w.batch.Delete(w.key)
	}
}

// PutNode implements flextree.NodeWriter.
func (w *stager) PutNode(id uint64, stored []byte) { w.put(name{kindNode, id}, stored) }

// DeleteNode implements flextree.NodeWriter.
func (w *stager) DeleteNode(id uint64) { w.delete(name{kindNode, id}) }
