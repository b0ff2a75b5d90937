package flextree

import "encoding/binary"

// NodeWriter takes the changes of a checkpoint. They must commit together with the root that it returns.
type NodeWriter interface {
	// PutNode copies stored if it keeps it.
	PutNode(id uint64, stored []byte)
	DeleteNode(id uint64)
}

// Backlog returns how many nodes a checkpoint would put and delete.
func (t *Tree) Backlog() (puts, deletes int) { return t.dirty, len(t.obsolete) }

// Checkpoint writes each dirty node under a new number and deletes the nodes that have left the tree.
// It appends to dst what Decode needs.
func (t *Tree) Checkpoint(dst []byte, w NodeWriter) []byte {
	for _, id := range t.obsolete {
		w.DeleteNode(id)
	}
	dst = t.writeChildren(dst, t.root, w)
	t.cached += t.dirty
	t.obsolete, t.dirty = nil, 0
	t.makeRoom()

	dst = binary.AppendUvarint(dst, t.nextNode)
	dst = binary.AppendUvarint(dst, uint64(len(t.detached)))
	for _, s := range t.detached {
		dst = appendSubtree(append(dst, byte(s.level)), s)
	}
	return appendNode(dst, t.root)
}

// writeChildren encodes in the spare capacity of buf, and returns buf with its contents unchanged.
func (t *Tree) writeChildren(buf []byte, n *node, w NodeWriter) []byte {
	keep := len(buf)
	for i := range n.children {
		if c := &n.children[i]; c.id == dirtyNode {
			buf = appendNode(t.writeChildren(buf, c.node, w), c.node)
			c.id = t.nextNode
			t.nextNode++
			w.PutNode(c.id, buf[keep:])
			buf = buf[:keep]
		}
	}
	return buf
}

// Decode returns the tree of a checkpoint, or ErrCorrupt. It reads no node, and does not keep stored.
func Decode(stored []byte, config Config) (*Tree, error) {
	d := NewDecoder(stored)
	t := &Tree{config: config, nextNode: d.Number(firstNode, maxNumber)}
	for count := d.Int(0, int64(len(stored))); count > 0 && d.Err() == nil; count-- {
		t.detached = append(t.detached, d.subtree(int(d.Int(0, maxLevel))))
	}
	t.root = d.node()
	if err := d.Finish(); err != nil {
		return nil, err
	}
	t.mapped = t.root.mapped()
	return t, nil
}
