package commitlog

import (
	"math/bits"

	"github.com/kvrangedb/kvr/internal/base/invariants"
)

// spares keeps buffers for use again, up to limit bytes of them.
type spares struct {
	byClass      [32][]*buffer
	bytes, limit int
}

// Sizes are rounded up to a power of two and this much, since values are often a power of two before framing.
const framingRoom = 512

func sizeClass(size int) int { return bits.Len(uint(max(size-framingRoom, 1) - 1)) }

func (s *spares) take(size int) *buffer {
	class := sizeClass(size)
	n := len(s.byClass[class])
	if n == 0 {
		return &buffer{data: make([]byte, 1<<class+framingRoom)}
	}
	b := s.byClass[class][n-1]
	s.byClass[class][n-1], s.byClass[class] = nil, s.byClass[class][:n-1]
	s.bytes -= len(b.data)
	return b
}

func (s *spares) put(b *buffer) {
	invariants.Spoil(b.data[:b.size])
	if s.bytes+len(b.data) <= s.limit {
		class := sizeClass(len(b.data))
		s.byClass[class] = append(s.byClass[class], b)
		s.bytes += len(b.data)
	}
}

// Memory returns the bytes of the records that wait for the device, and of the buffers that are kept for reuse.
func (l *Log) Memory() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int64(l.backlog + l.spare.bytes)
}

// DropSpares lets go of the buffers that are kept for reuse.
func (l *Log) DropSpares() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spare = spares{limit: l.BacklogLimit}
}
