package rediskv

// A record is a Redis string. Its name is the prefix, a colon, and the key in hexadecimal, which keeps braces, and so
// a cluster's hash tags, out of it. Its first byte is the format:
//
//	01 VALUE        from Store
//	02 TOKEN VALUE  from Create; the token is 16 random bytes, by which a retry knows its own write

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

const (
	formatStored  = 1
	formatCreated = 2
	tokenSize     = 16
)

func (c *config) name(key []byte) string { return c.prefix + hex.EncodeToString(key) }

func encodeStored(value []byte) []byte { return slices.Concat([]byte{formatStored}, value) }

func encodeCreated(value []byte) []byte {
	header := [1 + tokenSize]byte{formatCreated}
	rand.Read(header[1:])
	return slices.Concat(header[:], value)
}

// decode returns the part of stored that is the value.
func decode(stored []byte) ([]byte, error) {
	switch {
	case len(stored) > 0 && stored[0] == formatStored:
		return stored[1:], nil
	case len(stored) > tokenSize && stored[0] == formatCreated:
		return stored[1+tokenSize:], nil
	}
	return nil, fmt.Errorf("%w: a string under the prefix is in no known format", device.ErrCorrupt)
}
