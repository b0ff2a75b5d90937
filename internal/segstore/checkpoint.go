package segstore

import (
	"bufio"
	"bytes"
	"io"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
)

const (
	checkpointEntrySize   = 16
	checkpointSegmentSize = 20
	firstSegmentSize      = 16 // format 1 has no count of framing
)

// checkpoint saves the table as of the log's present end. It needs upkeep.
//
// Writers carry on meanwhile. A key that they change is left out, since replay will come to its newer record.
func (s *Store) checkpoint() error {
	s.mu.Lock()
	end, tailBytes, tailRecords := s.active().end(), s.space.tailBytes, s.space.tailRecords
	head := le.AppendUint64(preamble(checkpointMagic, formatVersion, s.seed), uint64(end))
	head = le.AppendUint32(head, uint32(len(s.segments)))
	sizes := make([]int, len(*s.byIndex.Load()))
	for _, seg := range s.segments {
		for _, field := range []int{int(seg.number), seg.index, seg.size, seg.tombstones, seg.framing} {
			head = le.AppendUint32(head, uint32(field))
		}
		sizes[seg.index] = seg.size
	}
	s.mu.Unlock()

	size := int64(len(head) + 8)
	err := s.dir.replace(checkpointName, func(file io.Writer) error {
		sum, buffered := xxh3.New(), bufio.NewWriterSize(file, 256<<10)
		w := io.MultiWriter(sum, buffered) // buffered keeps the first error for its Flush
		_, _ = w.Write(head)
		var b []byte
		for i := range s.table.shards {
			b = s.table.shards[i].encode(b, sizes)
			_, _ = w.Write(b)
			size += int64(len(b))
		}
		_, _ = buffered.Write(le.AppendUint64(nil, sum.Sum64()))
		if err := buffered.Flush(); err != nil {
			return err
		}
		return s.Flush()
	})
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.tailBytes -= tailBytes
	s.space.tailRecords -= tailRecords
	s.space.checkpointSize = size
	return nil
}

// encode overwrites b with a count, and the entries that lie within the given sizes of the segments.
func (sh *shard) encode(b []byte, sizes []int) []byte {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	b = slices.Grow(b[:0], 4+sh.live*checkpointEntrySize)[:4]
	for _, e := range *sh.slots.Load() {
		if loc := location(e.loc); loc != 0 && loc.index() < len(sizes) && loc.offset() < sizes[loc.index()] {
			b = le.AppendUint64(le.AppendUint64(b, e.tag), e.loc)
		}
	}
	le.PutUint32(b, uint32(len(b)/checkpointEntrySize))
	return b
}

// checkpointReader hands out a checkpoint in pieces, and never allocates more than the file holds.
type checkpointReader struct {
	r    io.Reader
	left int64
	sum  *xxh3.Hasher
	buf  []byte
}

// take returns count items of the given size, valid until the next call.
func (c *checkpointReader) take(count uint32, size int) ([]byte, bool) {
	n := int64(count) * int64(size)
	if c.left -= n; c.left < 0 {
		return nil, false
	}
	c.buf = slices.Grow(c.buf[:0], int(n))[:n]
	_, err := io.ReadFull(c.r, c.buf)
	_, _ = c.sum.Write(c.buf) // it never fails
	return c.buf, err == nil
}

// takeList reads a count, and that many items.
func (c *checkpointReader) takeList(size int) ([]byte, bool) {
	b, ok := c.take(1, 4)
	if !ok {
		return nil, false
	}
	return c.take(le.Uint32(b), size)
}

// savedSegment is what a checkpoint says of a segment.
type savedSegment struct {
	number                    uint32
	size, tombstones, framing int
}

// saved is a checkpoint that was read into a table. Its locations use the indexes of its own segments.
type saved struct {
	end      position
	segments []savedSegment // by index; number 0 where there was none
}

// decodeCheckpoint fills an empty table, which the caller resets after an error.
func decodeCheckpoint(r io.Reader, size int64, seed uint64, t *table) (cp saved, err error) {
	c := checkpointReader{r: bufio.NewReaderSize(r, 64<<10), left: size, sum: xxh3.New()}
	b, ok := c.take(1, preambleSize+8)
	segmentSize := checkpointSegmentSize
	if ok && bytes.HasPrefix(b, preamble(checkpointMagic, firstVersion, seed)) {
		segmentSize = firstSegmentSize
	} else if !ok || !bytes.HasPrefix(b, preamble(checkpointMagic, formatVersion, seed)) {
		return saved{}, device.ErrCorrupt
	}
	cp.end = position(le.Uint64(b[preambleSize:]))
	if b, ok = c.takeList(segmentSize); !ok || !cp.decodeSegments(b, segmentSize) {
		return saved{}, device.ErrCorrupt
	}
	var entries []slot
	for i := range t.shards {
		if b, ok = c.takeList(checkpointEntrySize); !ok {
			return saved{}, device.ErrCorrupt
		}
		for entries = entries[:0]; len(b) > 0; b = b[checkpointEntrySize:] {
			e := slot{le.Uint64(b), le.Uint64(b[8:])}
			loc := location(e.loc)
			if e.tag == 0 || loc.index() >= len(cp.segments) || loc.offset() < segmentHeaderSize ||
				loc.offset()+loc.size() > cp.segments[loc.index()].size {
				return saved{}, device.ErrCorrupt
			}
			entries = append(entries, e)
		}
		t.shards[i].install(entries, len(entries))
	}
	want := c.sum.Sum64()
	if b, ok = c.take(1, 8); !ok || le.Uint64(b) != want || c.left != 0 {
		return saved{}, device.ErrCorrupt
	}
	return cp, nil
}

func (cp *saved) decodeSegments(b []byte, itemSize int) bool {
	var last position
	for item := range slices.Chunk(b, itemSize) {
		seg := savedSegment{number: le.Uint32(item), size: int(le.Uint32(item[8:])), tombstones: int(le.Uint32(item[12:]))}
		if itemSize > firstSegmentSize {
			seg.framing = int(le.Uint32(item[firstSegmentSize:]))
		}
		index, end := le.Uint32(item[4:]), positionOf(seg.number, seg.size)
		if seg.number <= last.number() || !end.valid() || seg.tombstones+seg.framing > seg.size || index >= 1<<16 {
			return false
		}
		cp.segments = append(cp.segments, make([]savedSegment, max(0, int(index)+1-len(cp.segments)))...)
		cp.segments[index], last = seg, end
	}
	return last == cp.end
}
