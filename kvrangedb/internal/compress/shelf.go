package compress

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
)

// shelf is the dictionaries on a device, and those of them that are in memory.
type shelf struct {
	dev     device.Device
	repairs *record.Repairs
	// loaded is newest first. It is replaced, and never changed, so that a read takes no lock.
	loaded atomic.Pointer[[]*codec.Dictionary]

	mu   sync.Mutex
	used map[codec.ID]bool
}

// maxLoaded bounds the dictionaries in memory. Each takes about 25 KiB.
const maxLoaded = 32

func recordOf(id codec.ID) record.ID { return record.ID{Kind: record.Dictionary, Number: uint64(id)} }

func (s *shelf) inMemory() []*codec.Dictionary {
	if loaded := s.loaded.Load(); loaded != nil {
		return *loaded
	}
	return nil
}

func (s *shelf) get(id codec.ID) (*codec.Dictionary, error) {
	for _, d := range s.inMemory() {
		if d.ID() == id {
			return d, nil
		}
	}
	stored, err := s.read(id, false)
	if err != nil {
		return nil, err
	}
	d, err := codec.ParseDictionary(stored)
	if err != nil || d.ID() != id {
		return nil, recordOf(id).Damaged("is not the dictionary of that name")
	}
	s.keep(d)
	return d, nil
}

func (s *shelf) read(id codec.ID, bothCopies bool) ([]byte, error) {
	return s.repairs.ReadMirrored(recordOf(id), bothCopies, func(id record.ID) ([]byte, error) {
		stored, err := id.Load(s.dev)
		if errors.Is(err, device.ErrNotFound) {
			err = id.Needed(err)
		}
		return stored, err
	})
}

func (s *shelf) keep(d *codec.Dictionary) {
	s.mu.Lock()
	defer s.mu.Unlock()
	loaded := []*codec.Dictionary{d}
	for _, other := range s.inMemory() {
		if other.ID() != d.ID() && len(loaded) < maxLoaded {
			loaded = append(loaded, other)
		}
	}
	s.loaded.Store(&loaded)
	if s.used == nil {
		s.used = map[codec.ID]bool{}
	}
	s.used[d.ID()] = true
}

func (s *shelf) fits(d *codec.Dictionary) bool {
	return record.ChecksumSize+len(d.Bytes()) <= s.dev.Limits().MaxValue
}

// add makes a dictionary durable under a name that no other has, and returns that. It is 0 if none was found.
func (s *shelf) add(d *codec.Dictionary) (codec.ID, error) {
	const names = 16
	for range names {
		switch err := s.create(d); {
		case errors.Is(err, storeerr.ErrFenced):
			d = d.Renamed()
		case err != nil:
			return 0, err
		default:
			if err := s.dev.Flush(); err != nil {
				return 0, err
			}
			s.keep(d)
			return d.ID(), nil
		}
	}
	return 0, nil
}

// create gives storeerr.ErrFenced if either copy holds another dictionary.
func (s *shelf) create(d *codec.Dictionary) error {
	first := recordOf(d.ID())
	second := first.Copy()
	// If the first copy of another is lost, its place must stay free for the repair.
	switch taken, err := second.On(s.dev).Exist(second.Key()); {
	case err != nil:
		return err
	case taken:
		return storeerr.ErrFenced
	}
	if err := first.CreateOnce(s.dev, first.Wrap(nil, d.Bytes())); err != nil {
		return err
	}
	return second.CreateOnce(s.dev, second.Wrap(nil, d.Bytes()))
}

func (s *shelf) scrub() error {
	s.mu.Lock()
	used := slices.Sorted(maps.Keys(s.used))
	s.mu.Unlock()
	for _, id := range used {
		if _, err := s.read(id, true); err != nil {
			return err
		}
	}
	return nil
}
