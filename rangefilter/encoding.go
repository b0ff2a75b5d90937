package rangefilter

import (
	"bytes"
	"encoding"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// A format version covers the layout and the hashing. Both are described in docs/rangefilter.md.
const (
	formatVersion = 1
	// focusedVersion is the same, with a focused level at the end.
	focusedVersion = 2
)

var (
	_ encoding.BinaryAppender    = (*Filter)(nil)
	_ encoding.BinaryMarshaler   = (*Filter)(nil)
	_ encoding.BinaryUnmarshaler = (*Filter)(nil)
)

// AppendBinary appends the filter's stored form, which has no checksum, to b. The error is always nil.
func (f *Filter) AppendBinary(b []byte) ([]byte, error) {
	hasKeys := 0
	if f.hasKeys {
		hasKeys = 1
	}
	version := formatVersion
	if f.focused != nil {
		version = focusedVersion
	}
	b = slices.Grow(b, f.Size())
	b = appendInts(b, version, hasKeys, f.shortest, f.longest)
	b = append(appendInts(b, len(f.least)), f.least...)
	b = append(appendInts(b, len(f.greatest)), f.greatest...)
	b = appendInts(b, len(f.levels))
	for _, l := range f.levels {
		b = appendWords(appendInts(b, l.depth, l.probes, len(l.words)/lineWords), l.words)
	}
	if l := f.focused; l != nil {
		b = appendInts(b, l.ruler.depth, l.ruler.start, l.set.len, l.set.buckets, l.set.lowBits)
		b = appendWords(appendWords(b, l.ruler.alphabet[:]), []uint64{l.offset})
		b = appendWords(appendWords(b, l.set.high), l.set.low)
	}
	return b, nil
}

func appendWords(b []byte, words []uint64) []byte {
	for _, w := range words {
		b = binary.LittleEndian.AppendUint64(b, w)
	}
	return b
}

func appendInts(b []byte, values ...int) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, uint64(v))
	}
	return b
}

// MarshalBinary returns the filter's stored form, as AppendBinary does. The result is the caller's.
func (f *Filter) MarshalBinary() ([]byte, error) { return f.AppendBinary(nil) }

// UnmarshalBinary replaces f with the filter stored in data. If data is malformed or of an unknown version,
// f is unchanged and the error wraps [device.ErrCorrupt]. Flipped filter bits cannot be noticed here and
// could hide keys, so keep a checksum with the data.
func (f *Filter) UnmarshalBinary(data []byte) error {
	d := decoder{rest: data}
	var g Filter
	version := d.int("format version", formatVersion, focusedVersion)
	hasKeys := d.int("key flag", 0, 1)
	g.hasKeys = hasKeys == 1
	g.shortest = d.int("shortest key length", 0, math.MaxInt/8)
	g.longest = d.int("longest key length", g.shortest, math.MaxInt/8)
	g.least = bytes.Clone(d.bytes("least key", d.int("least key's length", 0, maxBound)))
	g.greatest = bytes.Clone(d.bytes("greatest key", d.int("greatest key's length", 0, maxBound)))
	depth := 0
	for range d.int("level count", hasKeys, maxLevels) {
		depth = d.int("level depth", depth+1, maxDepth)
		probes := d.int("probe count", 1, maxProbes)
		d.require(probes < probesPerLine || probes%probesPerLine == 0, "probe count")
		words := d.words("level bits", d.int("line count", 1, len(d.rest)/(lineBits/8))*lineWords)
		if d.err != nil {
			break
		}
		g.levels = append(g.levels, levelOn(depth, probes, words))
	}
	if version == focusedVersion {
		g.focused = d.focusedLevel()
	}
	d.require(depth%8 == 0, "bottom level's depth")
	d.require(bytes.Compare(g.least, g.greatest) <= 0, "order of bounds")
	d.require(len(d.rest) == 0, "total length")
	if d.err == nil {
		*f = g
	}
	return d.err
}

// decoder reads fields until the first bad one, and gives zero values from then on.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) require(ok bool, field string) bool {
	if !ok && d.err == nil {
		d.err = fmt.Errorf("range filter: bad %s: %w", field, device.ErrCorrupt)
	}
	return d.err == nil
}

func (d *decoder) int(field string, least, most int) int {
	v, n := binary.Uvarint(d.rest)
	if !d.require(n > 0 && v >= uint64(least) && v <= uint64(most), field) {
		return 0
	}
	d.rest = d.rest[n:]
	return int(v)
}

func (d *decoder) focusedLevel() *focusedLevel {
	l := new(focusedLevel)
	r, s := &l.ruler, &l.set
	r.depth = d.int("focused depth", 1, maxDepth)
	r.start = d.int("head length", max(0, r.end()-maxDigits), max(0, r.end()-1))
	s.len, s.buckets = d.int("cell count", 1, 8*len(d.rest)), d.int("bucket count", 1, 8*len(d.rest))
	s.lowBits = d.int("low bits", 0, maxLowBits)
	copy(r.alphabet[:], d.words("alphabet", len(r.alphabet)))
	r.countAlphabet()
	d.require(r.radix > 0 && r.fits(), "alphabet")
	for _, offset := range d.words("offset", 1) {
		l.offset = offset
	}
	d.require(l.offset <= s.universe(), "offset")
	s.high, s.low = d.words("buckets", wordsFor(s.len+s.buckets)), d.words("cells", wordsFor(s.len*s.lowBits))
	ones := 0
	for _, word := range s.high {
		ones += bits.OnesCount64(word)
	}
	if d.require(ones == s.len, "cell count") {
		s.findStrides()
	}
	return l
}

func (d *decoder) words(field string, n int) []uint64 {
	raw := d.bytes(field, 8*n)
	words := make([]uint64, len(raw)/8)
	for i := range words {
		words[i] = binary.LittleEndian.Uint64(raw[8*i:])
	}
	return words
}

func (d *decoder) bytes(field string, n int) []byte {
	if !d.require(n <= len(d.rest), field) {
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}
