// Package compress decides which of a store's values are compressed and how, and keeps the dictionaries for that.
//
// A value is compressed before its commit takes any lock, and stays so wherever it is moved. A dictionary is durable,
// in two copies, before any value names it. It is never changed or deleted, and belongs to the device and not to one
// store. So a replica, a checkpoint, the other side of a split and a salvage all find it from the value alone.
package compress

import (
	"fmt"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Level is how hard a store tries. Package kvrangedb says what each means.
type Level uint8

// The levels.
const (
	Default Level = iota
	Off
	Best
)

// MinSize is the shortest value that is worth compressing.
const MinSize = 24

// Config is what a compressor is made with.
type Config struct {
	Device  device.Device
	Repairs *record.Repairs
	Level   Level
	// SampleSize returns how many bytes of values a dictionary is trained on.
	SampleSize func() int
	// Tight reports whether the device is nearly full.
	Tight func() bool
	// Wake hears that Train has work, and must not block.
	Wake func()
}

// Compressor is safe for many goroutines.
type Compressor struct {
	config  Config
	codec   codec.Codec
	shelf   shelf
	odds    odds
	sampler sampler
	// current is the codec.ID of the dictionary for new values.
	current atomic.Uint32
}

// New returns a compressor that has no dictionary yet.
func New(config Config) *Compressor {
	return &Compressor{config: config, shelf: shelf{dev: config.Device, repairs: config.Repairs}}
}

// Resume takes up the dictionary that an earlier epoch left off with. It reads nothing.
func (c *Compressor) Resume(id codec.ID) {
	c.current.Store(uint32(id))
	if id != 0 {
		c.sampler.rest(c.config.SampleSize())
	}
}

// Dictionary returns the one for new values, or 0.
func (c *Compressor) Dictionary() codec.ID { return codec.ID(c.current.Load()) }

// dictionary returns nil if there is none. One that cannot be read is given up, and another trained.
func (c *Compressor) dictionary() *codec.Dictionary {
	id := c.Dictionary()
	if id == 0 {
		return nil
	}
	d, err := c.shelf.get(id)
	if err != nil {
		c.current.CompareAndSwap(uint32(id), 0)
	}
	return d
}

// Shrinker compresses entries, one at a time. It is for one goroutine, and keeps its memory. The zero value is ready.
type Shrinker struct{ plain, compressed []byte }

// Memory returns how many bytes it keeps.
func (s *Shrinker) Memory() int { return cap(s.plain) + cap(s.compressed) }

// Shrink returns the compressed form of the value of an unsalted put, or nil if that would save too little. A cold
// value is worth more time. The result is valid until the next call.
func (s *Shrinker) Shrink(c *Compressor, e *pack.Entry, cold bool) []byte {
	if c.config.Level == Off || len(e.Value) < MinSize {
		return nil
	}
	value := e.Value
	if e.Compressed {
		value = s.plainIfWeak(c, e.Value)
	}
	if value == nil {
		return nil
	}
	class, small := classify(value), len(value) <= codec.MaxSmall
	worthTrying := c.odds.favour(class, e.Checksum())
	if small && (worthTrying || class&noisy == 0) && c.sampler.offer(value, c.config.SampleSize) {
		c.config.Wake()
	}
	if !worthTrying || len(value) >= hugeSize && !s.halves(c, value) {
		return nil
	}
	var d *codec.Dictionary
	if small {
		d = c.dictionary()
	}
	s.compressed = c.codec.Compress(s.compressed[:0], value, c.effort(cold), d)
	c.odds.note(class, pays(len(s.compressed), len(value)))
	if !pays(len(s.compressed), len(e.Value)) {
		return nil
	}
	return s.compressed
}

// The compressed form of a value is in memory twice, beside the value. From hugeSize on, that is only worth it for a
// value that halves.
const hugeSize = 8 << 20

// halves judges a huge value by a few parts of it.
func (s *Shrinker) halves(c *Compressor, value []byte) bool {
	const parts, partSize = 8, 64 << 10
	after := 0
	for i := range parts {
		s.compressed = c.codec.Compress(s.compressed[:0], value[i*(len(value)/parts):][:partSize], codec.Fast, nil)
		after += len(s.compressed)
	}
	return after <= parts*partSize/2
}

// plainIfWeak returns a compressed value's plain form, or nil if compressing it again would gain nothing.
func (s *Shrinker) plainIfWeak(c *Compressor, compressed []byte) []byte {
	h, err := codec.Inspect(compressed)
	if err != nil || !h.IsWeak() {
		return nil
	}
	s.plain = append(s.plain[:0], make([]byte, h.Size)...)
	if c.Expand(s.plain, compressed) != nil {
		return nil // a reader will report it
	}
	return s.plain
}

// pays reports whether a saving is worth the time that each read will take, and the size in the index.
func pays(after, before int) bool {
	const leastShare, leastBytes = 8, 4
	return before-after >= max(before/leastShare, leastBytes)
}

func (c *Compressor) effort(cold bool) codec.Effort {
	switch {
	case c.config.Level == Best:
		return codec.Strongest
	case cold:
		return codec.Strong
	}
	return codec.Fast
}

// Expand fills value, whose length is the size that the entry gives, from its compressed form.
func (c *Compressor) Expand(value, compressed []byte) error {
	h, err := codec.Inspect(compressed)
	var d *codec.Dictionary
	if h.Dictionary != 0 {
		var loadErr error
		d, loadErr = c.shelf.get(h.Dictionary)
		if loadErr != nil {
			return loadErr
		}
	}
	if err != nil || h.Size != len(value) || c.codec.Decompress(value, compressed, &h, d) != nil {
		return fmt.Errorf("%w: an entry's value %w", device.ErrCorrupt, codec.ErrMalformed)
	}
	return nil
}

// Plain returns the value of an entry, in memory of its own if it is compressed.
func (c *Compressor) Plain(e *pack.Entry) ([]byte, error) {
	if !e.Compressed {
		return e.Value, nil
	}
	value := make([]byte, e.Size())
	return value, c.Expand(value, e.Value)
}

// Scrub reads both copies of each dictionary that was used since the store was opened, and repairs a damaged one.
func (c *Compressor) Scrub() error { return c.shelf.scrub() }
