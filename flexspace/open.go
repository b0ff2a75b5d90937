package flexspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/logging"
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

// Options configures a space. Nil means the defaults.
type Options struct {
	// Logger hears when the stored format is raised, and of failures in the background. Nil discards them.
	Logger *slog.Logger
}

// Space is an open address space. It is safe for many goroutines: reads run in parallel, and a change excludes them.
// It keeps no slice that it is given.
type Space struct {
	id      spaceID
	store   kv.Store
	log     *slog.Logger
	space   *flex.Space
	batches sync.Pool // of kv.Batch

	reclaiming atomic.Bool
	reclaimer  sync.WaitGroup

	mu     sync.RWMutex // held for reading throughout each call
	closed bool
}

// A space's cached tree may take one part in treeShare of the store's memory budget.
const treeShare = 32

type spaceID struct {
	db   *kvrangedb.DB
	name string
}

// openSpaces is the set of spaceIDs in use. Two Spaces for one would each overwrite the other's records.
var openSpaces sync.Map

// Open returns the space with the given name, which may be any bytes. A name that was never written to is an empty
// space. A space has one opener at a time, and a second gets [kvrangedb.ErrLocked]. Close the space before db.
//
// A damaged space opens, so that it can be repaired or removed. One of a newer format gives
// [kvrangedb.ErrIncompatible]. One of an earlier format is raised to this one unless db is read-only, and earlier
// releases then refuse it.
func Open(db *kvrangedb.DB, name string) (*Space, error) { return OpenWith(db, name, nil) }

// OpenWith is Open with options.
func OpenWith(db *kvrangedb.DB, name string, opts *Options) (*Space, error) {
	opts = cmp.Or(opts, &Options{})
	if db == nil {
		return nil, fmt.Errorf("open space %q: %w", name, kvrangedb.ErrNoStore)
	}
	if len(name) == 0 || len(name) > MaxNameSize {
		return nil, fmt.Errorf("open space: a name of %d bytes: %w", len(name), ErrName)
	}
	s := &Space{id: spaceID{db, name}, store: kvdb.New(db), log: logging.Guard(opts.Logger)}
	if _, taken := openSpaces.LoadOrStore(s.id, true); taken {
		return nil, fmt.Errorf("open space %q: it is open already: %w", name, kvrangedb.ErrLocked)
	}
	// The length keeps one name's keys apart from those of a longer name that starts with it.
	prefix := append(append([]byte(KeyPrefix), byte(len(name))), name...)
	s.space = flex.NewEngine(s.store, nil).WithTreeMemory(kv.BudgetOf(s.store).Limit()/treeShare).Open(prefix, flex.UnknownSize)
	s.batches.New = func() any { return s.store.NewBatch() }
	if _, err := s.space.Size(); err != nil && !errors.Is(err, kvrangedb.ErrCorrupt) {
		openSpaces.Delete(s.id)
		return nil, fmt.Errorf("open space %q: %w", name, err)
	}
	s.raise()
	s.startReclaim()
	return s, nil
}

// raise brings the stored format up to date. If it cannot, as on a full device, the space must still open so that it can
// be read or removed. That is safe, since the first change raises it too.
func (s *Space) raise() {
	from, err := s.space.Raise()
	switch {
	case errors.Is(err, kvrangedb.ErrReadOnly), errors.Is(err, kvrangedb.ErrCorrupt):
	case err != nil:
		s.log.Warn("cannot raise the space's format before its first change", "space", s.id.name, "cause", err)
	case from != 0:
		s.log.Info("raised the space's format", "space", s.id.name, "from", from, "to", flex.FormatVersion)
	}
}

// startReclaim frees, in the background, what a large cut or a crash after one has left. If that fails, the next
// change or Close tries again.
func (s *Space) startReclaim() {
	if s.space.NeedsReclaim() && s.reclaiming.CompareAndSwap(false, true) {
		s.reclaimer.Go(func() {
			err := s.space.Reclaim(context.Background())
			s.reclaiming.Store(false)
			if err == nil {
				s.startReclaim() // for a cut that came too late for Reclaim to see
			} else if !errors.Is(err, kvrangedb.ErrReadOnly) {
				s.log.Warn("cannot free the room of a cut", "space", s.id.name, "cause", err)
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
	s.reclaimer.Wait()
	if !s.space.NeedsReclaim() {
		return nil
	}
	if err := s.space.Reclaim(context.Background()); !errors.Is(err, kvrangedb.ErrReadOnly) {
		return s.wrap("close", err)
	}
	return nil
}
