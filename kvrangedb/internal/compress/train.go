package compress

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
)

const (
	// A dictionary's text is at most this share of its sample, and at most maxText bytes. More gained nothing on JSON.
	textShare = 8
	maxText   = 16 << 10
	// One sample in this many is kept out of the training, to judge its result.
	judgeEvery = 5
	// A dictionary stays for good, so it must save this share more than the one in use.
	leastGain = 10
)

// Train makes a dictionary from the values that were sampled, if there are enough. It stores it, and uses it from then
// on, if it is clearly better for them. It is called by maintenance, once the epoch has begun.
func (c *Compressor) Train() error {
	samples, size := c.sampler.take()
	if len(samples) < judgeEvery || c.config.Tight() {
		return nil
	}
	var lessons, tests [][]byte
	for i, sample := range samples {
		if i%judgeEvery == 0 {
			tests = append(tests, sample)
		} else {
			lessons = append(lessons, sample)
		}
	}
	// Half a record leaves room for the table and the last piece.
	candidate, err := codec.Train(lessons, min(size/textShare, maxText, c.config.Device.Limits().MaxValue/2))
	if err != nil {
		return nil //nolint:nilerr // the bytes are so evenly spread that no table describes them
	}
	before := c.storedSize(tests, c.dictionary())
	if c.storedSize(tests, candidate) > before-before/leastGain || !c.shelf.fits(candidate) {
		return nil
	}
	id, err := c.shelf.add(candidate)
	if id != 0 {
		c.current.Store(uint32(id))
		c.odds.forget()
	}
	if errors.Is(err, device.ErrNoSpace) {
		return nil
	}
	return err
}

// storedSize returns the bytes that values would take with a dictionary, which may be nil.
func (c *Compressor) storedSize(values [][]byte, d *codec.Dictionary) (size int) {
	var buf []byte
	for _, value := range values {
		buf = c.codec.Compress(buf[:0], value, codec.Fast, d)
		if pays(len(buf), len(value)) {
			size += len(buf)
		} else {
			size += len(value)
		}
	}
	return size
}
