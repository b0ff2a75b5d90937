package rangefilter

import (
	"math"
	"math/bits"

	"github.com/zeebo/xxh3"
)

// A level is a Bloom filter of cells. A key's cell is its first depth bits, padded with zeros, so cells are in
// the order of their keys. A cell is handled as a head (whole leading bytes, hashed) and a number (the last bits).
//
// Groups of 32 consecutive cells share their hash. A probe names a word and a rotation, and cell i of the group
// uses bit i of the rotated word. Each cell has the false-positive rate of an ordinary Bloom filter, but one pass
// over the probes tests a whole group. Probes come four to a cache line, so most absent cells cost one line.
const (
	groupBits     = 5
	groupCells    = 1 << groupBits
	lineWords     = 8
	lineBits      = 64 * lineWords
	probesPerLine = 4
	probeHashBits = 9 // three for the word and six for the rotation

	maxProbes = 24
	maxLevels = maxCoarseLevels + 2
	// maxSpan is the most cells that a query tests side by side on a level. Among more, some false positive is likely anyway.
	maxSpan = 512
	// maxDepth, in bits, is far beyond any sensible key. Longer keys still work.
	maxDepth = 1 << 23
)

type level struct {
	words  []uint64 // whole lines
	probes int      // fewer than probesPerLine, or a multiple of it
	depth  int
	offset int  // length of the head in bytes
	shift  uint // bits of the window at offset that lie beyond depth
}

// newLevel returns an empty level of about the given size in bits, tuned for the given number of cells.
func newLevel(depth int, size, cells float64) level {
	lines := max(1, uint(size/lineBits))
	probes := max(1, math.Round(math.Ln2*float64(lines*lineBits)/cells))
	if probes > probesPerLine {
		probes = probesPerLine * math.Round(probes/probesPerLine)
	}
	// Below 24 bits a cell, a fourth cache line costs more time than it saves in false positives.
	if size < 24*cells {
		probes = min(probes, 3*probesPerLine)
	}
	return levelOn(depth, int(min(probes, maxProbes)), make([]uint64, lines*lineWords))
}

func levelOn(depth, probes int, words []uint64) level {
	offset := max(0, (depth+7)/8-8)
	return level{
		words:  words,
		probes: probes,
		depth:  depth,
		offset: offset,
		shift:  uint(8*offset + 64 - depth),
	}
}

func (l *level) number(key []byte) uint64 { return window(key, l.offset) >> (l.shift & 63) }

// headHash hashes the first n bytes of key. It ignores trailing zeros, since padding and real zeros must give the same cell.
func headHash(key []byte, n int) uint64 {
	n = min(n, len(key))
	for n > 0 && key[n-1] == 0 {
		n--
	}
	if n == 0 {
		return 0
	}
	return xxh3.Hash(key[:n])
}

func groupHash(head, number uint64) uint64 { return mix(mix(head ^ number>>groupBits)) }

func mix(h uint64) uint64 {
	hi, lo := bits.Mul64(h^0x2d358dccaa6c78a5, 0x9e3779b97f4a7c15)
	return hi ^ lo
}

func (l *level) line(h uint64) *[lineWords]uint64 {
	i, _ := bits.Mul64(h, uint64(len(l.words)/lineWords))
	return (*[lineWords]uint64)(l.words[i*lineWords:])
}

// set adds the cells whose bits are set in cells to the group with hash h.
func (l *level) set(h, cells uint64) {
	if l.probes < probesPerLine {
		line := l.line(h)
		for range l.probes {
			line[h>>6&7] |= bits.RotateLeft64(cells, int(h))
			h >>= probeHashBits
		}
		return
	}
	for range l.probes / probesPerLine {
		line := l.line(h)
		line[h>>6&7] |= bits.RotateLeft64(cells, int(h))
		line[h>>15&7] |= bits.RotateLeft64(cells, int(h>>9))
		line[h>>24&7] |= bits.RotateLeft64(cells, int(h>>18))
		line[h>>33&7] |= bits.RotateLeft64(cells, int(h>>27))
		h = mix(h)
	}
}

// test returns those of the cells, given by their bits, that the group with hash h may hold.
func (l *level) test(h, cells uint64) uint64 {
	if l.probes < probesPerLine {
		line := l.line(h)
		for range l.probes {
			cells &= bits.RotateLeft64(line[h>>6&7], -int(h))
			h >>= probeHashBits
		}
		return cells
	}
	for range l.probes / probesPerLine {
		line := l.line(h)
		cells &= bits.RotateLeft64(line[h>>6&7], -int(h)) &
			bits.RotateLeft64(line[h>>15&7], -int(h>>9)) &
			bits.RotateLeft64(line[h>>24&7], -int(h>>18)) &
			bits.RotateLeft64(line[h>>33&7], -int(h>>27))
		if cells == 0 {
			break
		}
		h = mix(h)
	}
	return cells
}

// locate returns the hash of the group of key's cell, and the cell's bit in that group.
func (l *level) locate(key []byte) (h, cell uint64) {
	var head uint64
	if l.offset > 0 {
		head = headHash(key, l.offset)
	}
	number := l.number(key)
	return groupHash(head, number), 1 << (number % groupCells)
}

// locateWhole is locate for a key that is longer than the bottom level's cells, and so needs an entry of its own.
func locateWhole(key []byte) (h, cell uint64) { return xxh3.Hash(key), 1 }
