//go:build linux

package nvmekv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

var errUnstableListing = errors.New("the drive's listing changed while it was read: is other software writing to it?")

var _ device.ManyLister = (*namespace)(nil)

func (n *namespace) List(prefix device.Prefix, visit func(key []byte) error) error {
	return n.ListMany([]device.Prefix{prefix}, visit)
}

// ListMany reads all keys before it visits one, because any write may reorder the drive's listing.
func (n *namespace) ListMany(prefixes []device.Prefix, visit func(key []byte) error) error {
	n.meter.Lists.Add(1)
	return drive.Collect(func(add func([]byte) error) error { return n.walk(drive.OnlyUnder(prefixes, add)) }, visit)
}

// walk calls each with every key on the drive, while writes wait. Each page starts at the last key of the one before.
// The listing has no end marker: some drives stop, so that a page has nothing new, and others wrap to the first key.
func (n *namespace) walk(each func(key []byte) error) error {
	if err := n.gate.Enter(); err != nil {
		return err
	}
	defer n.gate.Leave()
	n.still.Lock()
	defer n.still.Unlock()
	page := n.buffers.Get().(*[]byte)
	defer n.buffers.Put(page)

	var first, start []byte
	starts := map[string]bool{}
	for n.gate.Err() == nil {
		keys, err := n.readPage(start, (*page)[:n.listSize])
		if err != nil || len(keys) == 0 {
			return err
		}
		for _, key := range keys {
			if first == nil {
				first = bytes.Clone(key)
			} else if bytes.Equal(key, first) {
				return nil
			}
			if err := each(key); err != nil {
				return err
			}
		}
		if start = bytes.Clone(keys[len(keys)-1]); starts[string(start)] {
			return errUnstableListing
		}
		starts[string(start)] = true
	}
	return device.ErrClosed
}

// readPage returns the keys that follow start, as slices of page.
func (n *namespace) readPage(start, page []byte) ([][]byte, error) {
	clear(page)
	if _, err := n.port.send(requestIO, keyCommand(opList, start, page)); err != nil {
		if !errors.Is(err, device.ErrNotFound) {
			return nil, fmt.Errorf("list keys: %w", err)
		}
		clear(page) // nothing at or after start
	}
	keys, err := decodePage(page)
	if err != nil || start == nil {
		return keys, err
	}
	if len(keys) > 0 && bytes.Equal(keys[0], start) {
		return keys[1:], nil
	}
	// If the starting key is gone, the drive went on from a place of its own choosing, and may have skipped keys.
	present, err := n.exist(start)
	if err == nil && !present {
		err = errUnstableListing
	}
	return keys, err
}

// decodePage reads a uint32 count, then for each key a uint16 length and the key, padded to a multiple of 4 bytes.
func decodePage(page []byte) ([][]byte, error) {
	const countSize, lengthSize, unit = 4, 2, 4
	if len(page) < countSize {
		return nil, fmt.Errorf("%w: the drive's listing is cut short", device.ErrCorrupt)
	}
	var keys [][]byte
	rest := page[countSize:]
	for range binary.LittleEndian.Uint32(page) {
		length := 0
		if len(rest) >= lengthSize {
			length = int(binary.LittleEndian.Uint16(rest))
		}
		size := roundUp(lengthSize+length, unit)
		if length == 0 || length > maxKey || size > len(rest) {
			return nil, fmt.Errorf("%w: entry %d of the drive's listing is malformed", device.ErrCorrupt, len(keys))
		}
		keys = append(keys, rest[lengthSize:lengthSize+length])
		rest = rest[size:]
	}
	return keys, nil
}
