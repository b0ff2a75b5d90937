package flex

import (
	"context"
	"errors"
	"math"

	"github.com/kvrangedb/kvr/internal/kv"
)

// Sizes.
const (
	// MaxSize is the largest size of a space.
	MaxSize = math.MaxInt64
	// RecordSize is the most that a data record holds. Reads and writes aligned to it make no extra copy.
	RecordSize = 64 << 10
	// SmallSize is the largest space that is one record.
	SmallSize = RecordSize
	// MaxTxBytes is the most that one Tx may write and insert.
	MaxTxBytes = 128 << 20
	// UnknownSize tells Open that the caller keeps no size, which costs one read.
	UnknownSize = -1
)

var (
	// ErrRange means that an offset or length is negative, or that an insert or collapse lies past the end.
	ErrRange = errors.New("offset or length out of range")
	// ErrTooLarge means that a space would pass MaxSize, or that one change holds too many bytes.
	ErrTooLarge = errors.New("too large")
)

// Summary is what a caller may want to keep in a row of its own.
type Summary struct {
	// Size includes holes, and Allocated does not.
	Size, Allocated int64
}

// Range is Len bytes from Off.
type Range struct{ Off, Len int64 }

// Engine opens the spaces of one store. It is safe for many goroutines, and has none of its own.
type Engine struct{}

// NewEngine returns an engine on store. Under the key prefix queue it lists the spaces that need Reclaim;
// with a nil queue it keeps no list.
func NewEngine(store kv.Store, queue []byte) *Engine { return &Engine{} }

// Open returns the space that owns the keys which start with prefix. It does no I/O, and there is nothing to close.
// Size is that of the last committed Summary, 0 for a new space, or UnknownSize.
// A prefix has one Space in use at a time.
func (e *Engine) Open(prefix []byte, size int64) *Space { return &Space{} }

// Unreclaimed returns the prefixes of the spaces that need Reclaim. Ask once, after opening the store.
func (e *Engine) Unreclaimed() ([][]byte, error) { return nil, errors.ErrUnsupported }

// Space is one address space. It is safe for many goroutines: readers run in parallel, and a Tx excludes them.
type Space struct{}

// ReadAt is io.ReaderAt: a short count comes with io.EOF or another error. Holes read as zeros.
func (s *Space) ReadAt(p []byte, off int64) (int, error) { return 0, errors.ErrUnsupported }

// Summary returns the committed sizes.
func (s *Space) Summary() (Summary, error) { return Summary{}, errors.ErrUnsupported }

// NextData returns the first offset at or after off that is in no hole, or io.EOF if there is none.
func (s *Space) NextData(off int64) (int64, error) { return 0, errors.ErrUnsupported }

// NextHole returns the first offset at or after off that is in a hole, or else the size.
// It returns io.EOF if off is not below the size.
func (s *Space) NextHole(off int64) (int64, error) { return 0, errors.ErrUnsupported }

// Defragment rewrites the short extents in n bytes from off as long ones. It applies batches of its own, and changes
// neither the contents nor the Summary.
func (s *Space) Defragment(ctx context.Context, off, n int64) error { return errors.ErrUnsupported }

// NeedsReclaim reports whether a committed Tx cut away more extents than it could free. It does no I/O.
func (s *Space) NeedsReclaim() bool { return false }

// Reclaim frees those extents, in batches of its own between which others may use the space. It changes neither the
// contents nor the Summary, so run it in the background.
func (s *Space) Reclaim(ctx context.Context) error { return errors.ErrUnsupported }

// Report is the result of a check.
type Report struct {
	// Summary is what the records say, after the repair if there was one. Compare it with your own.
	Summary Summary
	// Damaged lists the ranges that cannot be read, in order.
	Damaged []Range
	// Leaked counts the records that nothing refers to.
	Leaked int
	// Problems describes the faults, those above included. It is empty if the space is sound.
	Problems []string
}

// Check reads every record of the space and reports what is wrong. Damage is not an error.
func (s *Space) Check(ctx context.Context) (Report, error) { return Report{}, errors.ErrUnsupported }

// Repair is Check, and then drops leaked records and turns damaged ranges into holes, in batches of its own.
func (s *Space) Repair(ctx context.Context) (Report, error) { return Report{}, errors.ErrUnsupported }

// Tx is any number of changes to one space that go into one batch. It is for one goroutine. After an error, Abort it.
type Tx struct{}

// Begin waits for readers and any other Tx, and holds them off until Commit or Abort. Do not call the Space meanwhile.
func (s *Space) Begin() *Tx { return &Tx{} }

// WriteAt writes p at off, leaving a hole if that is past the end. Consecutive writes share records.
// The Tx borrows p until Stage returns.
func (tx *Tx) WriteAt(p []byte, off int64) error { return errors.ErrUnsupported }

// Insert puts p at off, which is at most the size, and shifts what follows. The Tx borrows p until Stage returns.
func (tx *Tx) Insert(p []byte, off int64) error { return errors.ErrUnsupported }

// InsertHole is Insert of n zeros that take no room.
func (tx *Tx) InsertHole(off, n int64) error { return errors.ErrUnsupported }

// Collapse removes n bytes from off, all within the size, and shifts what follows.
func (tx *Tx) Collapse(off, n int64) error { return errors.ErrUnsupported }

// PunchHole zeroes n bytes from off and frees their room. The size stays.
func (tx *Tx) PunchHole(off, n int64) error { return errors.ErrUnsupported }

// Truncate sets the size. Truncate(0) removes the space: it reads nothing, takes constant time, and works on a
// damaged space.
func (tx *Tx) Truncate(size int64) error { return errors.ErrUnsupported }

// Stage adds the changes to b, once, and returns the sizes that they lead to. After an error, discard b.
func (tx *Tx) Stage(b kv.Batch) (Summary, error) { return Summary{}, errors.ErrUnsupported }

// Commit ends a staged Tx whose batch was applied.
func (tx *Tx) Commit() {}

// Abort ends a Tx whose batch failed or was not applied: the space goes back to what the store holds.
// After Commit or Abort it does nothing.
func (tx *Tx) Abort() {}
