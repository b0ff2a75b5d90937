package flex

import (
	"errors"
	"fmt"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

// buffer holds one record at a time. It remembers a data record while it waits in the pool, so that short
// sequential reads fetch each record once although no space keeps a cache.
type buffer struct {
	key, value []byte
	// generation and record name the data record in value. Generation 0 means none.
	generation, record uint64
}

var buffers = sync.Pool{New: func() any { return &buffer{value: make([]byte, 0, RecordSize+(8<<10))} }}

func takeBuffer() *buffer  { return buffers.Get().(*buffer) }
func (b *buffer) release() { buffers.Put(b) }

// get returns a record, valid until b is next used.
func (b *buffer) get(s *Space, n name) ([]byte, error) {
	b.generation = 0
	value, err := b.getInto(b.value[:0], s, n)
	if err == nil {
		b.value = value
	}
	return value, err
}

func (b *buffer) getInto(dst []byte, s *Space, n name) ([]byte, error) {
	b.key = s.appendKey(b.key[:0], n)
	return s.engine.store.AppendValue(dst, b.key)
}

func (b *buffer) holds(generation, record uint64) bool {
	return b.generation == generation && b.record == record
}

// readExtent fills p, which is as long as e, from e's data record.
func (b *buffer) readExtent(p []byte, s *Space, generation uint64, e flextree.Extent) (err error) {
	stored := b.value
	switch {
	case b.holds(generation, e.Record):
	case e.IsWholeRecord():
		stored, err = b.getInto(p[:0:len(p)], s, name{kindData, e.Record})
	default:
		if stored, err = b.get(s, name{kindData, e.Record}); err == nil {
			b.generation, b.record = generation, e.Record
		}
	}
	if errors.Is(err, device.ErrNotFound) {
		return corruptf("data record %d is missing", e.Record)
	}
	if err != nil {
		return err
	}
	return copyExtent(p, stored, e)
}

// copyExtent fills p from e's stored record, which may have been read straight into it.
func copyExtent(p, stored []byte, e flextree.Extent) error {
	data, err := locate(stored, e)
	if err == nil && &data[0] != &p[0] {
		copy(p, data)
	}
	return err
}

// readLarge fills p, which lies within the space, and returns how much it filled before any error.
// Fresh holds the newest records of x, if they are not in the store yet.
func (s *Space) readLarge(x *index, p []byte, off int64, buf *buffer, fresh [][]byte) (n int, err error) {
	g := takeGather(s, x.generation, buf)
	defer g.release()
	firstFresh := x.nextRecord - uint64(len(fresh))
	var failed part
	treeErr := x.tree.Visit(off, off+int64(len(p)), func(at int64, e flextree.Extent) bool {
		next := part{at, e, p[n : n+int(e.Len)]}
		switch {
		case e.Record == flextree.Hole:
			clear(next.into)
		case !e.HasRecord():
			failed, err = next, corruptf("the index is lost")
		case e.Record >= firstFresh && e.Record < x.nextRecord:
			copy(next.into, fresh[e.Record-firstFresh][e.Skip:])
		default:
			failed, err = g.add(next)
		}
		n += len(next.into)
		return err == nil
	})
	// What is still to be read comes before whatever ended the visit.
	if earlier, runErr := g.run(); runErr != nil {
		failed, err = earlier, runErr
	}
	if err != nil {
		return int(failed.at - off), fmt.Errorf("%d bytes at offset %d: %w", failed.Len, failed.at, err)
	}
	return n, treeErr
}
