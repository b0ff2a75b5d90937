// Package wire reads and writes the fields that stored structures are made of: unsigned varints and counted bytes.
package wire

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
)

// Integer is a type that is stored as an unsigned varint. Signed values must not be negative.
type Integer interface {
	~int | ~int64 | ~uint8 | ~uint32 | ~uint64
}

// Append appends each value as a varint.
func Append[T Integer](b []byte, values ...T) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, uint64(v))
	}
	return b
}

// AppendBool appends 1 or 0.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// AppendBytes appends the length of data, then data.
func AppendBytes(b, data []byte) []byte {
	return append(Append(b, len(data)), data...)
}

// AppendList appends the number of items, then each item.
func AppendList[T any](b []byte, items []T, appendItem func(T, []byte) []byte) []byte {
	b = Append(b, len(items))
	for _, item := range items {
		b = appendItem(item, b)
	}
	return b
}

// Reader decodes untrusted bytes. After the first bad field every read gives zero, so that a decoder need only
// check at its end. The slices that it returns point into its input.
type Reader struct {
	rest []byte
	bad  bool
}

// NewReader returns a reader of data.
func NewReader(data []byte) *Reader { return &Reader{rest: data} }

// Require takes the input for damaged unless ok.
func (r *Reader) Require(ok bool) {
	if !ok {
		r.rest, r.bad = nil, true
	}
}

// OK reports whether all fields so far were good.
func (r *Reader) OK() bool { return !r.bad }

// Len returns the number of bytes not yet read.
func (r *Reader) Len() int { return len(r.rest) }

// Uint64 reads a varint.
func (r *Reader) Uint64() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Require(false)
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *Reader) atMost(limit uint64) uint64 {
	v := r.Uint64()
	if v > limit {
		r.Require(false)
		return 0
	}
	return v
}

// Uint32 reads a varint of up to 32 bits.
func (r *Reader) Uint32() uint32 { return uint32(r.atMost(math.MaxUint32)) }

// Int reads a varint of at most limit.
func (r *Reader) Int(limit int) int { return int(r.atMost(uint64(limit))) }

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool { return r.atMost(1) == 1 }

// Int64 reads a varint small enough that many can be summed.
func (r *Reader) Int64() int64 { return int64(r.atMost(1 << 56)) }

// Count reads the number of items that follow, each of at least one byte.
func (r *Reader) Count() int { return r.Int(len(r.rest)) }

// Take reads n bytes.
func (r *Reader) Take(n int) []byte {
	if n > len(r.rest) {
		r.Require(false)
		return nil
	}
	data := r.rest[:n:n]
	r.rest = r.rest[n:]
	return data
}

// Bytes reads what AppendBytes wrote.
func (r *Reader) Bytes() []byte { return r.Take(r.Count()) }

// List reads what AppendList wrote.
func List[T any](r *Reader, readItem func(*Reader) T) []T {
	var items []T
	for n := r.Count(); n > 0 && r.OK(); n-- {
		items = append(items, readItem(r))
	}
	return items
}

// Finish returns device.ErrCorrupt, naming what was being read, if a field was bad or bytes are left over.
func (r *Reader) Finish(what string) error {
	if r.bad || len(r.rest) > 0 {
		return fmt.Errorf("%w: malformed %s", device.ErrCorrupt, what)
	}
	return nil
}
