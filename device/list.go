package device

import "slices"

// ManyLister is a device that can list several prefixes in one pass over its keys.
type ManyLister interface {
	// ListMany is [Device.List] for the keys that start with any of the prefixes.
	ListMany(prefixes []Prefix, visit func(key []byte) error) error
}

// ListMany is [ManyLister.ListMany] on any device. One that is no ManyLister lists each prefix in turn.
// With no prefixes, the device is sent nothing.
func ListMany(dev Device, prefixes []Prefix, visit func(key []byte) error) error {
	if lister, ok := dev.(ManyLister); ok && len(prefixes) > 1 {
		return lister.ListMany(prefixes, visit)
	}
	for i, prefix := range prefixes {
		if slices.Contains(prefixes[:i], prefix) {
			continue
		}
		if err := dev.List(prefix, visit); err != nil {
			return err
		}
	}
	return nil
}
