package fscore

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Usage is how full a file system is.
type Usage struct {
	// Capacity, Used and Available are the store's, in bytes, with buffered writes counted as used.
	Capacity, Used, Available int64
	// Inodes counts files, directories and the rest, including those that are open but have no name.
	// On a replica it is as of the last [FS.Recount].
	Inodes int64
	// Buffered is the memory that buffered writes hold.
	Buffered int64
}

// unboundedRoom is what a store without a capacity is said to have left.
const unboundedRoom = 1 << 50

var errSpaceUnknown = errors.New("the store cannot tell how full its device is")

// Usage returns how full the file system is. It neither reads nor writes the store.
func (fs *FS) Usage() (Usage, error) {
	s, err := fs.space()
	if err := cmp.Or(fs.Err(), err); err != nil {
		return Usage{}, err
	}
	const theRoot = 1
	buffered := fs.dirty.bytes.Load()
	return Usage{
		Capacity: s.Capacity, Used: s.Used + buffered, Available: max(s.Available-buffered, 0),
		Inodes: max(fs.counters.live.Load()-fs.garbage.queuedOrphans(), theRoot), Buffered: buffered,
	}, nil
}

// Recount brings a replica's count of inodes up to date. Any other file system's always is.
func (fs *FS) Recount() error {
	if err := fs.Err(); err != nil || fs.replica == nil {
		return err
	}
	return fs.replica.recount(&fs.counters)
}

// space does not take a store that has stopped telling for one without a bound.
func (fs *FS) space() (kv.Space, error) {
	s := fs.store.Space()
	if fs.bounded && s == (kv.Space{}) {
		return s, errSpaceUnknown
	}
	if s.Capacity == 0 {
		s.Capacity, s.Available = unboundedRoom, unboundedRoom-s.Used
	}
	return s, nil
}

// makeRoom fails with ENOSPC unless n more bytes fit. Like a write, it first frees what it can if they do not.
// The caller holds no node's lock.
func (fs *FS) makeRoom(n int64) error {
	u, err := fs.Usage()
	switch {
	case err != nil || n <= u.Available:
		return err
	case n > u.Capacity:
		return syscall.ENOSPC
	}
	fs.freeRemoved()
	if store, ok := fs.store.(kv.Reclaimer); ok {
		if err := store.Reclaim(); err != nil && !errors.Is(err, device.ErrNoSpace) {
			return err
		}
	}
	if u, err = fs.Usage(); err != nil || n <= u.Available {
		return err
	}
	return syscall.ENOSPC
}
