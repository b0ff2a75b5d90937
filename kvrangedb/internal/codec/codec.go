// Package codec compresses one value at a time, so that a read decodes no more than the value that it wants.
//
// A small value has little to repeat within itself, so it is compressed against a [Dictionary] of what the store's
// values have in common.
package codec

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/klauspost/compress/s2"
)

// A compressed value ends with its method, so that an S2 block, which starts with the size, lies in one piece.
//
//	compressed = size | stream | [low byte of the dictionary's ID] | method (u8)
const (
	methodS2   = 1
	methodZstd = 2
	// With this bit the stream is S2 against a dictionary, and the low six bits are the top of that one's ID.
	withDictionary = 0x80
	// With this one too, it was then coded with the dictionary's Huffman table.
	withHuffman = 0x40
)

// MaxSize is the longest value, and so the most that a stream can make a decoder allocate.
const MaxSize = 64 << 20

// Effort is how much time compression may take.
type Effort uint8

// The efforts.
const (
	Fast Effort = iota
	Strong
	Strongest
)

// zstdFrom is the least size at which Zstandard's tables are worth their bytes.
const zstdFrom = 512

// ErrMalformed is the error for bytes that Compress did not make.
var ErrMalformed = errors.New("is not a compressed value")

// Codec keeps the working memory of encoders and decoders. The zero value is ready, and safe for many goroutines.
type Codec struct{ zstd zstdPools }

// Compress appends the compressed form of value, which may be longer. The dictionary may be nil.
func (c *Codec) Compress(dst, value []byte, effort Effort, d *Dictionary) []byte {
	mayUseZstd := effort > Fast && len(value) >= zstdFrom
	switch {
	case d != nil && len(value) <= MaxSmall:
		out := d.compress(dst, value)
		if effort < Strongest || !mayUseZstd {
			return out
		}
		both := c.zstd.compress(out, value, effort)
		if second := both[len(out):]; len(second) < len(out)-len(dst) {
			return append(both[:len(dst)], second...)
		}
		return both[:len(out)]
	case mayUseZstd:
		return c.zstd.compress(dst, value, effort)
	}
	return append(appendBlock(dst, value, s2.Encode), methodS2)
}

// appendBlock appends an S2 block.
func appendBlock(dst, value []byte, encode func(dst, src []byte) []byte) []byte {
	if most := len(dst) + s2.MaxEncodedLen(len(value)) + trailerRoom; most > cap(dst) {
		dst = append(make([]byte, 0, most+most/4), dst...) // unlike slices.Grow, this leaves the spare pages untouched
	}
	return dst[:len(dst)+len(encode(dst[len(dst):cap(dst)], value))]
}

// trailerRoom is the most that follows a stream.
const trailerRoom = 2

// Header is what a compressed value says of itself.
type Header struct {
	// Size is the length of the value.
	Size int
	// Dictionary is the one that it needs, or 0.
	Dictionary ID

	method byte
	// The stream lies between these offsets.
	start, end int
}

// Inspect reads the header of a compressed value.
func Inspect(compressed []byte) (Header, error) {
	size, n := binary.Uvarint(compressed)
	if n <= 0 || size > MaxSize || len(compressed) < n+trailerRoom {
		return Header{}, ErrMalformed
	}
	h := Header{Size: int(size), start: n, end: len(compressed) - 1}
	h.method = compressed[h.end]
	if h.method&withDictionary != 0 {
		h.end--
		h.Dictionary = (ID(h.method)<<8 | ID(compressed[h.end])) & MaxID
		if h.Dictionary == 0 || size > MaxSmall {
			return Header{}, ErrMalformed
		}
	}
	return h, nil
}

// IsWeak reports whether more effort, or a dictionary, is likely to make the value shorter.
func (h *Header) IsWeak() bool { return h.method == methodS2 }

// Decompress fills value, which has the header's size. The dictionary is the one that the header names.
func (c *Codec) Decompress(value, compressed []byte, h *Header, d *Dictionary) error {
	var got []byte
	var err error
	value = slices.Clip(value)
	switch {
	case h.method == methodS2:
		got, err = s2.Decode(value, compressed[:h.end])
	case h.method == methodZstd:
		got, err = c.zstd.decompress(value, compressed[h.start:h.end])
	case h.Dictionary != 0:
		got, err = d.decompress(value, compressed, h)
	default:
		return ErrMalformed
	}
	if err != nil || len(got) != len(value) {
		return ErrMalformed
	}
	return nil
}
