package flex

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

const formatVersion = 1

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
}

func appendSmallHead(dst []byte, size int64, data []byte) []byte {
	return append(binary.AppendUvarint(append(dst, formatVersion, formSmall), uint64(size)), data...)
}

// appendLargeHead appends all but the tree.
func appendLargeHead(dst []byte, nextRecord uint64) []byte {
	return binary.AppendUvarint(append(dst, formatVersion, formLarge), nextRecord)
}

func decodeHead(stored []byte) (h head, err error) {
	d := flextree.NewDecoder(stored)
	if version := d.Number(1, 127); version > formatVersion {
		return h, fmt.Errorf("address space of format %d: %w", version, device.ErrIncompatible)
	}
	if h.large = d.Number(formSmall, formLarge) == formLarge; h.large {
		h.nextRecord = d.Number(flextree.FirstRecord, MaxSize)
		h.tree = d.Rest()
		return h, d.Err()
	}
	h.size = d.Int(1, SmallSize)
	if h.data = d.Rest(); int64(len(h.data)) > h.size {
		return h, corruptf("the head holds more than its size")
	}
	return h, d.Err()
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
