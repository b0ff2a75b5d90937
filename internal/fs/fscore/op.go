package fscore

import (
	"errors"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// An op is the batch and the scratch space of one operation. They are pooled, so that operations need not allocate.
type op struct {
	fs         *FS
	batch      kv.Batch
	rows       RowPlacement
	key, value []byte
}

func (fs *FS) begin() *op {
	if o, ok := fs.ops.Get().(*op); ok {
		return o
	}
	return &op{fs: fs, batch: fs.store.NewBatch(), rows: fs.opts.Rows}
}

func (o *op) end() {
	o.batch.Reset()
	o.fs.ops.Put(o)
}

// keyOf returns a key that is valid until the op makes another.
func (o *op) keyOf(kind byte, ino uint64, name string) []byte {
	o.key = appendKey(o.key[:0], kind, ino, name)
	return o.key
}

// get returns a value that is valid until the op reads or stages another.
func (o *op) get(kind byte, ino uint64, name string) ([]byte, error) {
	value, err := o.fs.store.AppendValue(o.value[:0], o.keyOf(kind, ino, name))
	if err == nil {
		o.value = value
	}
	return value, err
}

// getEntry is get for a directory entry, with ENOENT if there is none.
func (o *op) getEntry(dir *Node, name string) ([]byte, error) {
	value, err := o.get(kindEntry, dir.ino, name)
	if err != nil && errors.Is(err, device.ErrNotFound) {
		return nil, syscall.ENOENT
	}
	return value, err
}

// A place is where an inode's row lives.
type place struct {
	name   string // for kindEntry
	parent uint64 // for kindEntry
	kind   byte   // kindEntry, kindInode, kindOrphan, or nowhere
}

// nowhere is the kind of place of an inode that has no records any more.
const nowhere = 0

func entryPlace(dir *Node, name string) place {
	return place{kind: kindEntry, parent: dir.ino, name: name}
}

func (p place) appendKey(dst []byte, ino uint64) []byte {
	if p.kind == kindEntry {
		return appendKey(dst, kindEntry, p.parent, p.name)
	}
	return appendKey(dst, p.kind, ino, "")
}

func (o *op) putRow(at place, a *Attr) {
	if at.kind != nowhere {
		o.value = appendRow(o.value[:0], a)
		o.put(at, a, kv.PutOptions{})
	}
}

// putNewRow is putRow at a place that is known to be vacant.
func (o *op) putNewRow(at place, a *Attr) {
	o.value = appendRow(o.value[:0], a)
	o.put(at, a, kv.PutOptions{New: true})
}

// putLink stages an entry for an inode whose row is kept under its number.
func (o *op) putLink(at place, a *Attr) {
	o.value = appendTag(o.value[:0], a.tag())
	o.put(at, a, kv.PutOptions{})
}

// put stages o.value, which is a row or a link of a's inode.
func (o *op) put(at place, a *Attr, opts kv.PutOptions) {
	opts.Placement = o.rows.of(o.value)
	if a.Hot && at.kind != kindOrphan {
		opts.Placement = kv.Hot
	}
	if at.kind == kindEntry {
		opts.Tag = o.value[:tagLen(a.Ino)]
	}
	o.key = at.appendKey(o.key[:0], a.Ino)
	o.batch.Put(o.key, o.value, opts)
}

// putBeside stages a link's target or an extended attribute, which a long listing reads along with the rows.
func (o *op) putBeside(kind byte, ino uint64, name string, value []byte) {
	o.batch.Put(o.keyOf(kind, ino, name), value, kv.PutOptions{Placement: o.rows.of(value)})
}

func (o *op) deleteAt(at place, ino uint64) {
	o.key = at.appendKey(o.key[:0], ino)
	o.batch.Delete(o.key)
}

func (o *op) apply() error {
	if err := o.fs.writable(); err != nil {
		return err
	}
	if err := o.fs.store.Apply(o.batch); err != nil {
		return err
	}
	o.fs.noteChange()
	return nil
}
