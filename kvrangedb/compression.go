package kvrangedb

import (
	"fmt"
	"slices"
)

// Compression says how values are compressed from now on. A store reads all that it has with any of them.
type Compression uint8

const (
	// DefaultCompression is fast. Values of up to 4 KiB are compressed with a dictionary that the store trains on its
	// own values, and longer ones by themselves, more strongly if they are [Cold].
	DefaultCompression Compression = iota
	// NoCompression stores values as they are.
	NoCompression
	// BestCompression takes several times as long to write values of 512 bytes or more, and makes them smaller.
	BestCompression
)

var compressionNames = []string{DefaultCompression: "default", NoCompression: "none", BestCompression: "best"}

func (c Compression) String() string {
	if int(c) < len(compressionNames) {
		return compressionNames[c]
	}
	return fmt.Sprintf("Compression(%d)", uint8(c))
}

// MarshalText returns "default", "none" or "best".
func (c Compression) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (c *Compression) UnmarshalText(text []byte) error {
	i := slices.Index(compressionNames, string(text))
	if i < 0 {
		return fmt.Errorf("%w: compression is default, none or best, and not %q", ErrOptions, text)
	}
	*c = Compression(i)
	return nil
}
