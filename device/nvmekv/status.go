//go:build linux

package nvmekv

import (
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

// status is the status field of a failed command: its code and type, then advice on retrying.
type status uint16

const (
	codeMask   status = 0x7FF
	doNotRetry status = 1 << 14
)

type statusMeaning struct {
	text string
	// kind is set if the status is the drive's answer to the command, which asking again would not change.
	kind error
	// notStarted is set if the command had no effect.
	notStarted bool
}

var statuses = map[status]statusMeaning{
	0x001: {text: "the drive does not have this command"},
	0x002: {text: "a field of the command is invalid"},
	0x004: {text: "the data transfer failed"},
	0x006: {text: "the drive had an internal error"},
	0x00B: {text: "the namespace is invalid"},
	0x020: {text: "the namespace is write-protected", kind: device.ErrReadOnly},
	0x021: {text: "the command was interrupted", notStarted: true},
	0x081: {text: "the drive is full", kind: device.ErrNoSpace},
	0x082: {text: "the namespace is not ready", notStarted: true},
	0x083: {text: "another host has reserved the namespace", kind: device.ErrLocked},
	0x084: {text: "the namespace is being formatted", notStarted: true},
	0x085: {text: "the drive refuses the value's size", kind: device.ErrValueSize},
	0x086: {text: "the drive refuses the key's size", kind: device.ErrKeySize},
	0x087: {text: "key not found", kind: device.ErrNotFound},
	0x088: {text: "the drive cannot recover the value", kind: device.ErrCorrupt},
	0x089: {text: "key already exists", kind: device.ErrExists},
	0x280: {text: "the medium failed a write"},
	0x281: {text: "the medium failed a read", kind: device.ErrCorrupt},
}

func (s status) meaning() statusMeaning { return statuses[s&codeMask] }

func (s status) Error() string {
	text := s.meaning().text
	if text == "" {
		text = "the command failed"
	}
	return fmt.Sprintf("%s (NVMe status %#04x)", text, uint16(s))
}

// Unwrap returns the error of package device that means the same, if there is one.
func (s status) Unwrap() error { return s.meaning().kind }

func (s status) mayRetry() bool { return s&doNotRetry == 0 && s.meaning().kind == nil }

// delayIndex says which of the controller's three retry delays applies, from 1, or is 0 for none.
func (s status) delayIndex() int { return int(s >> 11 & 3) }
