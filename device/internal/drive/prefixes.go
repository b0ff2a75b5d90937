package drive

import (
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// OnlyUnder returns a function that calls each for a key that starts with one of the prefixes, and skips other keys.
func OnlyUnder(prefixes []device.Prefix, each func(key []byte) error) func(key []byte) error {
	return func(key []byte) error {
		if len(key) < len(device.Prefix{}) || !slices.Contains(prefixes, device.Prefix(key)) {
			return nil
		}
		return each(key)
	}
}
