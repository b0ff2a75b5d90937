package flexspace

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// KeyPrefix starts every key that this package puts in a store.
const KeyPrefix = "flexspace/"

// Limits.
const (
	// MaxNameSize is the longest name, in bytes.
	MaxNameSize = 255
	// MaxSize is the largest size of a space.
	MaxSize int64 = flex.MaxSize
	// MaxChange is the most bytes that one Insert takes, and that one WriteAt changes atomically.
	MaxChange = 64 << 20
)

var (
	// ErrName means that a name is empty, or longer than MaxNameSize.
	ErrName = errors.New("name size out of range")
	// ErrRange means that an offset or length is negative, or that an insert or collapse lies past the end.
	ErrRange = flex.ErrRange
	// ErrTooLarge means that a space would pass MaxSize, or that an Insert passes MaxChange.
	ErrTooLarge = flex.ErrTooLarge
)

// Space is an open address space. It is safe for many goroutines: reads run in parallel, and a change excludes them.
// It keeps no slice that it is given.
type Space struct {
	id      spaceID
	store   kv.Store
	space   *flex.Space
	batches sync.Pool // of kv.Batch

	reclaiming atomic.Bool
	reclaimer  sync.WaitGroup

	mu     sync.RWMutex // held for reading throughout each call
	closed bool
}

type spaceID struct {
	db   *kvrangedb.DB
	name string
}

// openSpaces is the set of spaceIDs in use. Two Spaces for one would each overwrite the other's records.
var openSpaces sync.Map

// Open returns the space with the given name, which may be any bytes. A name that was never written to is an empty
// space. A space has one opener at a time, and a second gets [kvrangedb.ErrLocked]. Close the space before db.
//
// A damaged space opens, so that it can be repaired or removed.
func Open(db *kvrangedb.DB, name string) (*Space, error) {
	if db == nil {
		return nil, fmt.Errorf("open space %q: %w", name, kvrangedb.ErrNoStore)
	}
	if len(name) == 0 || len(name) > MaxNameSize {
		return nil, fmt.Errorf("open space: a name of %d bytes: %w", len(name), ErrName)
	}
	s := &Space{id: spaceID{db, name}, store: kvdb.New(db)}
	if _, taken := openSpaces.LoadOrStore(s.id, true); taken {
		return nil, fmt.Errorf("open space %q: it is open already: %w", name, kvrangedb.ErrLocked)
	}
	// The length keeps one name's keys apart from those of a longer name that starts with it.
	prefix := append(append([]byte(KeyPrefix), byte(len(name))), name...)
	s.space = flex.NewEngine(s.store, nil).Open(prefix, flex.UnknownSize)
	s.batches.New = func() any { return s.store.NewBatch() }
	if _, err := s.space.Size(); err != nil && !errors.Is(err, kvrangedb.ErrCorrupt) {
		openSpaces.Delete(s.id)
		return nil, fmt.Errorf("open space %q: %w", name, err)
	}
	s.startReclaim()
	return s, nil
}

// startReclaim frees, in the background, what a large cut or a crash after one has left. If that fails, the next
// change or Close tries again.
func (s *Space) startReclaim() {
	if s.space.NeedsReclaim() && s.reclaiming.CompareAndSwap(false, true) {
		s.reclaimer.Go(func() {
			err := s.space.Reclaim(context.Background())
			if s.reclaiming.Store(false); err == nil {
				s.startReclaim() // for a cut that came too late for Reclaim to see
			}
		})
	}
}

// Close waits for calls in progress, and for the room of a large cut to be freed. It does not sync.
// Later calls give [kvrangedb.ErrClosed].
func (s *Space) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return s.wrap("close", kvrangedb.ErrClosed)
	}
	s.closed = true
	defer openSpaces.Delete(s.id)
	if s.reclaimer.Wait(); !s.space.NeedsReclaim() {
		return nil
	}
	if err := s.space.Reclaim(context.Background()); !errors.Is(err, kvrangedb.ErrReadOnly) {
		return s.wrap("close", err)
	}
	return nil
}
