package bundle

import "github.com/kvrangedb/kvr/internal/kv"

// A batch keeps its own changes for as long as it could join a bundle. Then it spills them into a batch of the store
// below, so that a large value is copied once.
type batch struct {
	below   kv.Store
	changes changes
	large   kv.Batch
	spilled bool
	deletes bool
}

func (b *batch) Put(key, value []byte, opts kv.PutOptions) {
	if b.spilled || !b.changes.append(change{placement: opts.Placement, isNew: opts.New}, key, value, opts.Tag) {
		b.spill().Put(key, value, opts)
	}
}

func (b *batch) Delete(key []byte) {
	b.deletes = true
	if b.spilled || !b.changes.append(change{deleted: true}, key, nil, nil) {
		b.spill().Delete(key)
	}
}

func (b *batch) DeleteRange(start, end []byte) {
	b.deletes = true
	b.spill().DeleteRange(start, end)
}

func (b *batch) spill() kv.Batch {
	large := b.whole()
	b.spilled = true
	return large
}

// whole returns all the changes as a batch of the store below.
func (b *batch) whole() kv.Batch {
	if b.spilled {
		return b.large
	}
	if b.large == nil {
		b.large = b.below.NewBatch()
	}
	b.large.Reset()
	for i := range b.changes.list {
		b.changes.stageOne(b.large, &b.changes.list[i])
	}
	return b.large
}

func (b *batch) Len() int {
	if b.spilled {
		return b.large.Len()
	}
	return len(b.changes.list)
}

func (b *batch) Size() int {
	if b.spilled {
		return b.large.Size()
	}
	return len(b.changes.bytes)
}

func (b *batch) Reset() {
	if b.spilled {
		b.large.Reset()
	}
	b.changes.reset()
	b.spilled, b.deletes = false, false
}
