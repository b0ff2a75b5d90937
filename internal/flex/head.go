package flex

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

const (
	// FormatVersion is the format that is written. Every earlier one is read.
	FormatVersion = 2
	// fieldsVersion is the first format whose heads have tagged fields.
	fieldsVersion = 2
)

// The forms of a head.
const (
	formSmall = iota
	formLarge
)

// head is the one record that every space but an empty one has. Its slices point into the stored bytes.
type head struct {
	// A small space has size bytes: data, and then a hole.
	size int64
	data []byte
	// A large one has a checkpoint of its tree.
	large      bool
	nextRecord uint64
	tree       []byte

	// body is all of the above as stored, which is the same in every format.
	body []byte
	// outdated is set if the head must not outlast a change: it is of an earlier format, or has optional fields that
	// this version does not know and so cannot keep true.
	outdated bool
	version  uint64
}

// appendPreamble appends what comes before the body of a head.
func appendPreamble(dst []byte) []byte { return wire.Fields(nil).Append(append(dst, FormatVersion)) }

func appendSmallHead(dst []byte, size int64, data []byte) []byte {
	return append(binary.AppendUvarint(append(appendPreamble(dst), formSmall), uint64(size)), data...)
}

// appendLargeHead appends all but the tree.
func appendLargeHead(dst []byte, nextRecord uint64) []byte {
	return binary.AppendUvarint(append(appendPreamble(dst), formLarge), nextRecord)
}

// rewritten returns a copy of the head as this version stores it.
func (h head) rewritten() []byte { return append(appendPreamble(nil), h.body...) }

func decodeHead(stored []byte) (head, error) {
	h, err := decodePreamble(stored)
	if err != nil {
		return head{}, err
	}
	d := flextree.NewDecoder(h.body)
	h.large = d.Number(formSmall, formLarge) == formLarge
	if h.large {
		h.nextRecord = d.Number(flextree.FirstRecord, MaxSize)
		h.tree = d.Rest()
		return h, d.Err()
	}
	h.size = d.Int(1, SmallSize)
	h.data = d.Rest()
	if int64(len(h.data)) > h.size {
		return h, corruptf("the head holds more than its size")
	}
	return h, d.Err()
}

// decodePreamble reads the version and the fields, and leaves the body undecoded.
func decodePreamble(stored []byte) (head, error) {
	d := flextree.NewDecoder(stored)
	version := d.Number(1, math.MaxUint64)
	rest := d.Rest()
	switch {
	case version > FormatVersion:
		return head{}, fmt.Errorf("%w: the address space has format %d, and this program knows formats up to %d; use a newer release",
			device.ErrIncompatible, version, FormatVersion)
	case version < fieldsVersion:
		return head{version: version, body: rest, outdated: true}, d.Err()
	case len(rest) > 0 && rest[0] == 0: // no fields; a wire.Reader would cost each read of a small space an allocation
		return head{version: version, body: rest[1:]}, nil
	}
	in := wire.NewReader(rest)
	fields := wire.ReadFields(in)
	body := in.Take(in.Len())
	if err := in.Finish("head"); err != nil {
		return head{}, err
	}
	return head{version: version, body: body, outdated: true}, fields.RefuseUnknown("address space")
}

// readHead returns a head that points into buf. An absent head is that of an empty space.
func (s *Space) readHead(buf *buffer) (head, error) {
	stored, err := buf.get(s, headName)
	if errors.Is(err, device.ErrNotFound) {
		return head{}, nil
	}
	if err != nil {
		return head{}, err
	}
	return decodeHead(stored)
}

// readSmall returns the data of a small space, in buf.
func (s *Space) readSmall(buf *buffer) ([]byte, error) {
	if s.size == 0 {
		return nil, nil
	}
	h, err := s.readHead(buf)
	if err == nil && h.size != s.size {
		err = corruptf("the head is missing, or not that of %d bytes", s.size)
	}
	return h.data, err
}

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), device.ErrCorrupt)
}
