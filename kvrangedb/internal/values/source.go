package values

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Source is all the places where a store's values can be.
type Source struct {
	Device device.Device
	Layout pack.Layout
	// Store and Seed give a key its home.
	Store uint32
	Seed  uint64
	// Log has the packs that the device does not have yet. It is nil if the store is read-only.
	Log *commitlog.Log
	// Cache is nil if there is none.
	Cache      *Cache
	Compressor *compress.Compressor
	States     *readstate.States
}

// HomeID returns the home of key.
func (s *Source) HomeID(key []byte) record.ID { return pack.HomeID(s.Store, s.Seed, key) }

// damagedReads is how often a home must fail its checksum to count as damaged, and not as garbled on its way.
const damagedReads = 3

// ReadHome reads a home past the cache, for recovery or maintenance, which act on what they find.
func (s *Source) ReadHome(id record.ID) (e pack.Entry, stamp pack.Stamp, err error) {
	for range damagedReads {
		var home []byte
		home, err = s.Device.Retrieve(id.Key(), nil)
		if err == nil {
			stamp, err = e.VerifyHome(home, id)
		}
		if !storeerr.IsDamage(err) {
			break
		}
	}
	if err != nil {
		return pack.Entry{}, pack.Stamp{}, err
	}
	return e, stamp, nil
}
