package fscore

import (
	"sync"

	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/rask"
)

const (
	chunkSize = flex.RecordSize
	// writeOverhead is what one write is charged for its entry in the index.
	writeOverhead = 64
)

var (
	chunks  = sync.Pool{New: func() any { return new([chunkSize]byte) }}
	buffers = sync.Pool{New: func() any { return &writeBuffer{index: rask.New(dividePiece, joinPieces)} }}
)

// A writeBuffer holds one file's writes that are not yet in the store. Their bytes lie in chunks in the order of
// arrival, and the index tells which are still visible, in the order of the file. The file's lock guards it.
type writeBuffer struct {
	index      *rask.Index[[]byte]
	chunks     []*[chunkSize]byte
	free       []byte // the rest of the last chunk
	written    int64
	charged    int64 // the memory held
	storedSize int64 // the file's size in the store
}

func dividePiece(whole rask.Range, piece []byte, part rask.Range) []byte {
	return piece[part.Start-whole.Start : part.End-whole.Start]
}

// joinPieces joins neighbours in the file that are also neighbours in a chunk, as consecutive writes are.
func joinPieces(_ rask.Range, left []byte, _ rask.Range, right []byte) ([]byte, bool) {
	if cap(left)-len(left) < len(right) || &left[:len(left)+1][len(left)] != &right[0] {
		return nil, false
	}
	return left[:len(left)+len(right)], true
}

func newWriteBuffer(storedSize int64) *writeBuffer {
	b := buffers.Get().(*writeBuffer)
	b.storedSize = storedSize
	return b
}

// cost returns the memory that a write of n bytes adds to b, which may be nil.
func (b *writeBuffer) cost(n int) int64 {
	if b != nil {
		n = max(n-len(b.free), 0)
	}
	return int64((n+chunkSize-1)/chunkSize*chunkSize + writeOverhead)
}

// endsRun reports whether b holds only appends, and one more of n bytes at off takes them to a multiple of appendRun.
func (b *writeBuffer) endsRun(off int64, n int) bool {
	return b.storedSize+b.written == off && (off+int64(n))/appendRun > b.storedSize/appendRun
}

// write copies p.
func (b *writeBuffer) write(p []byte, off int64) {
	b.charged += b.cost(len(p))
	b.written += int64(len(p))
	for start := uint64(off); len(p) > 0; {
		if len(b.free) == 0 {
			chunk := chunks.Get().(*[chunkSize]byte)
			b.chunks, b.free = append(b.chunks, chunk), chunk[:]
		}
		n := copy(b.free, p)
		b.index.Put(rask.Range{Start: start, End: start + uint64(n)}, b.free[:n])
		b.free, p, start = b.free[n:], p[n:], start+uint64(n)
	}
}

// covers reports whether all of r is buffered.
func (b *writeBuffer) covers(r rask.Range) bool {
	var found uint64
	for part := range b.index.Get(r) {
		found += part.Len()
	}
	return found == r.Len()
}

// overlay copies the buffered parts of r over p, which holds r.
func (b *writeBuffer) overlay(p []byte, r rask.Range) {
	for part, piece := range b.index.Get(r) {
		copy(p[part.Start-r.Start:], piece)
	}
}

// replay writes what lies below size to tx, in order, so that it leaves as long extents. The Tx borrows the chunks.
func (b *writeBuffer) replay(tx *flex.Tx, size int64) error {
	for part, piece := range b.index.Get(rask.Range{End: uint64(size)}) {
		if err := tx.WriteAt(piece, int64(part.Start)); err != nil {
			return err
		}
	}
	return nil
}

func (b *writeBuffer) recycle() {
	b.index.Clear()
	for _, chunk := range b.chunks {
		chunks.Put(chunk)
	}
	clear(b.chunks)
	*b = writeBuffer{index: b.index, chunks: b.chunks[:0]}
	buffers.Put(b)
}
