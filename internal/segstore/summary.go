package segstore

import (
	"bufio"
	"bytes"
	"io"
	"math/bits"
	"slices"

	"github.com/zeebo/xxh3"
)

// readSummary reads the summary of a checkpoint of size bytes. It never allocates more than the file holds.
func readSummary(file io.ReaderAt, size int64, seed uint64) (cp saved, ok bool) {
	start, ok := readExactly(file, 0, preambleSize)
	if ok && bytes.Equal(start, preamble(checkpointMagic, firstVersion, seed)) {
		return summarizeFormat1(file, size)
	}
	b, ok := readExactly(file, size-summaryLengthSize, summaryLengthSize)
	if !ok {
		return saved{}, false
	}
	length := int64(le.Uint32(b))
	entriesEnd := size - summaryLengthSize - length
	if b, ok = readExactly(file, entriesEnd, length); !ok {
		return saved{}, false
	}
	e, err := unwrap(checkpointMagic, b)
	if err != nil || e.version != formatVersion || e.seed != seed || !cp.decode(e.body, entriesEnd) {
		return saved{}, false
	}
	return cp, true
}

func readExactly(file io.ReaderAt, offset, length int64) ([]byte, bool) {
	if offset < 0 {
		return nil, false
	}
	b := make([]byte, length)
	n, _ := file.ReadAt(b, offset) // it gives an error if it reads less
	return b, n == len(b)
}

func uint32At(b []byte, i int) int { return int(le.Uint32(b[4*i:])) }

func (cp *saved) decode(b []byte, entriesEnd int64) bool {
	const headSize = 24
	if len(b) < headSize {
		return false
	}
	cp.end, cp.rates = position(le.Uint64(b)), rates{uint32At(b, 2), uint32At(b, 3)}
	segments, shards := uint32At(b, 4), uint32At(b, 5)
	b = b[headSize:]
	split := segments * checkpointSegmentSize
	shardsValid := bits.OnesCount(uint(shards)) == 1 && shards >= leastShards && shards <= leastShards<<maxSplits
	if !shardsValid || len(b) != split+shards*checkpointShardSize {
		return false
	}
	for item := range slices.Chunk(b[:split], checkpointSegmentSize) {
		cp.segments = append(cp.segments, savedSegment{
			number: le.Uint32(item), size: uint32At(item, 1), tombstones: uint32At(item, 2), framing: uint32At(item, 3),
			live: uint32At(item, 4), records: uint32At(item, 5), charge: int64(le.Uint64(item[24:])),
		})
	}
	var offset int64
	cp.shards = make([]savedShard, 0, shards)
	for item := range slices.Chunk(b[split:], checkpointShardSize) {
		cp.shards = append(cp.shards, savedShard{offset, uint32At(item, 0), le.Uint32(item[4:])})
		offset += int64(uint32At(item, 0)) * checkpointEntrySize
	}
	return offset == entriesEnd && cp.segmentsValid()
}

func (cp *saved) segmentsValid() bool {
	var last position
	seen := map[uint32]bool{}
	for _, seg := range cp.segments {
		if seg == (savedSegment{}) {
			continue
		}
		end := positionOf(seg.number, seg.size)
		if seg.number == 0 || seen[seg.number] || !end.valid() || seg.tombstones+seg.framing > seg.size {
			return false
		}
		seen[seg.number], last = true, max(last, end)
	}
	return last == cp.end && len(cp.segments) <= 1<<16
}

func (cp *saved) splits() int { return bits.Len(uint(len(cp.shards)/leastShards)) - 1 }

// readShard returns the entries of a shard, unless they are damaged or cannot be read.
func (cp *saved) readShard(file io.ReaderAt, i int) (entries []slot, ok bool) {
	sh := cp.shards[i]
	if sh.entries == 0 {
		return nil, true
	}
	b, ok := readExactly(file, sh.offset, int64(sh.entries)*checkpointEntrySize)
	if !ok || shardSum(b) != sh.sum {
		return nil, false
	}
	entries = make([]slot, 0, sh.entries)
	for item := range slices.Chunk(b, checkpointEntrySize) {
		e := slot{le.Uint64(item), le.Uint64(item[8:])}
		loc := location(e.loc)
		if e.tag == 0 || loc.index() >= len(cp.segments) || loc.offset() < segmentHeaderSize ||
			loc.offset()+loc.size() > cp.segments[loc.index()].size {
			return nil, false
		}
		entries = append(entries, e)
	}
	return entries, true
}

// summarizeFormat1 reads the whole of a checkpoint that has no summary, and one checksum at its end.
func summarizeFormat1(file io.ReaderAt, size int64) (cp saved, ok bool) {
	const segmentSize = 16
	c := checkpointReader{r: bufio.NewReader(io.NewSectionReader(file, 0, size)), left: size, sum: xxh3.New()}
	b, ok := c.take(1, preambleSize+8)
	if !ok {
		return saved{}, false
	}
	cp.end = position(le.Uint64(b[preambleSize:]))
	if b, ok = c.takeList(segmentSize); !ok {
		return saved{}, false
	}
	for item := range slices.Chunk(b, segmentSize) {
		index := uint32At(item, 1)
		if index >= 1<<16 {
			return saved{}, false
		}
		cp.segments = append(cp.segments, make([]savedSegment, max(0, index+1-len(cp.segments)))...)
		cp.segments[index] = savedSegment{number: le.Uint32(item), size: uint32At(item, 2), tombstones: uint32At(item, 3)}
	}
	for range leastShards {
		if b, ok = c.takeList(checkpointEntrySize); !ok {
			return saved{}, false
		}
		cp.shards = append(cp.shards, savedShard{size - c.left - int64(len(b)), len(b) / checkpointEntrySize, shardSum(b)})
	}
	want := c.sum.Sum64()
	if b, ok = c.take(1, 8); !ok || le.Uint64(b) != want || c.left != 0 || !cp.segmentsValid() {
		return saved{}, false
	}
	return cp, true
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
