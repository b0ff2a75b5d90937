//go:build linux && cgo

package samsungkv

import (
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

// result is a result code of the library. All but 0 are errors.
type result int32

// The results that this package acts on.
const (
	errBufferSmall  result = 0x01
	errIteratorMax  result = 0x0C
	errIteratorOpen result = 0x0E
)

var results = [...]struct {
	name, meaning string
	kind          error
}{
	0x01: {"BUFFER_SMALL", "the buffer is too small", nil},
	0x02: {"DEV_CAPAPCITY", "the drive is full", device.ErrNoSpace},
	0x03: {"DEV_NOT_EXIST", "there is no such drive", nil},
	0x04: {"KS_CAPACITY", "the key space is full", device.ErrNoSpace},
	0x05: {"KS_EXIST", "the key space exists already", nil},
	0x06: {"KS_INDEX", "no key space has that index", nil},
	0x07: {"KS_NAME", "the key space's name is invalid", nil},
	0x08: {"KS_NOT_EXIST", "the key space does not exist", nil},
	0x09: {"KS_NOT_OPEN", "the key space is not open", nil},
	0x0A: {"KS_OPEN", "the key space is open already", device.ErrLocked},
	0x0B: {"ITERATOR_FILTER_INVALID", "the iterator's filter is invalid", nil},
	0x0C: {"ITERATOR_MAX", "all iterator handles are in use", nil},
	0x0D: {"ITERATOR_NOT_EXIST", "the iterator is gone", nil},
	0x0E: {"ITERATOR_OPEN", "an iterator has that filter already", nil},
	0x0F: {"KEY_LENGTH_INVALID", "the drive refuses the key's length", device.ErrKeySize},
	0x10: {"KEY_NOT_EXIST", "key not found", device.ErrNotFound},
	0x11: {"OPTION_INVALID", "an option is not supported", nil},
	0x12: {"PARAM_INVALID", "a parameter is invalid", nil},
	0x13: {"SYS_IO", "the library cannot communicate with the drive", nil},
	0x14: {"VALUE_LENGTH_INVALID", "the drive refuses the value's length", device.ErrValueSize},
	0x15: {"VALUE_OFFSET_INVALID", "the offset is past the value's end", nil},
	0x16: {"VALUE_OFFSET_MISALIGNED", "the offset is misaligned", nil},
	0x17: {"VALUE_UPDATE_NOT_ALLOWED", "key already exists", device.ErrExists},
	0x18: {"DEV_NOT_OPENED", "the drive is not open", nil},
}

func (r result) err() error {
	if r == 0 {
		return nil
	}
	return r
}

func (r result) known() bool { return r > 0 && int(r) < len(results) }

func (r result) Error() string {
	if !r.known() {
		return fmt.Sprintf("unknown result %#x from Samsung's KV library", int32(r))
	}
	return fmt.Sprintf("%s (KVS_ERR_%s)", results[r].meaning, results[r].name)
}

// Unwrap returns the error of package device that means the same, if there is one.
func (r result) Unwrap() error {
	if !r.known() {
		return nil
	}
	return results[r].kind
}
