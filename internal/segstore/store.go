// Package segstore is a hash table over append-only, mapped files. docs/simkv.md has the format.
//
// It rests on these rules:
//
//  1. A key's shard lock is held from placing its record in the log until the table points there. So the last
//     record of a key in the log is the truth, and replaying the log from any earlier point gives the table.
//  2. The log is flushed before a checkpoint or a manifest that depends on it is written.
//  3. A tombstone stays in the log while any segment as old as it holds a dead record.
//  4. Reads take no shard lock, and nothing waits for a reader: a segment is unmapped by whoever leaves it last.
//  5. Bytes count as durable only if this process wrote and then synced them, or the receipt says so. A failed sync
//     leaves bytes in the kernel's cache that no later sync will write.
//  6. A read that fails is not damage: nothing is dropped or covered because of it, unless it has failed for minutes
//     on a disk that works, or the user asks for salvage.
//  7. The key of every flushed record is named in two sectors: in the record, and in a roster.
//
// Locks are taken in the order upkeep, shard, pending.mu, flushMu, writeMu, mu.
// The directory's watch takes none while it has its own.
package segstore

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/cpu"
)

// Store is an open directory. It is safe for many goroutines. Its callers keep keys within 1 to [MaxKey] bytes and
// values within [MaxValue], and do not write to a store that was opened for reading.
type Store struct {
	opts        Options
	tune        tuning
	dir         *directory
	seed        uint64
	rostersFrom uint32 // the number of the first segment of format 2
	resumed     bool   // the open has readied it for writing

	byIndex atomic.Pointer[[]*segment] // replaced, never changed, under mu
	closed  atomic.Bool                // set under mu
	table   table
	pending pending

	checkpointDamaged atomic.Bool

	windowFull, windowWritten, upkeepDue chan struct{}
	stop                                 chan struct{}
	workers                              sync.WaitGroup

	mu        cpu.Mutex
	segments  []*segment // oldest first; the last one takes new records
	unsynced  []*segment // the end of segments that may have bytes not yet durable
	ring      []byte
	ringLimit int64
	tail      int64           // the stream position up to which the ring is in files
	fillers   *sync.WaitGroup // of those who are copying into the ring
	broken    error           // the failure after which nothing can be promised
	unlisted  roster          // the records of the active segment that no roster in the log names yet
	space     space
	rounds    int       // counts the rounds of upkeep
	nextTurn  time.Time // up to which the writers that gave way have taken the time

	writeMu      sync.Mutex // for moving bytes from the ring to files
	spareFillers *sync.WaitGroup
	runway       runway
	shut         bool // the files are closed

	flushMu        sync.Mutex
	durable        position
	receiptWritten bool   // the receipt was written since the store was opened
	milestone      uint32 // the segment that the milestone names, or 0 if there is none

	upkeep    sync.Mutex // for reclaiming and checkpoints
	moved     atomic.Uint64
	journaled int // bytes of the log that ListSince has read

	badPages badPages
	coldness coldness
	waiting  atomic.Int32 // loads that wait for the disk

	replayed   int     // records read by Open
	passedOver []error // the losses that a salvage accepted
}

// errCrowded asks a writer to help reclaim space, and to try again.
var errCrowded = errors.New("too much garbage")

// errBehind asks a writer to give upkeep some time, and to go on.
var errBehind = errors.New("upkeep is behind")

// Store sets the value of key.
func (s *Store) Store(key, value []byte, onlyIfAbsent bool) error {
	return s.store(kindValue, key, value, onlyIfAbsent)
}

// StoreApart is Store of a record that shares no sector with anything else, wherever reclaiming moves it.
func (s *Store) StoreApart(key, value []byte, onlyIfAbsent bool) error {
	return s.store(kindApart, key, value, onlyIfAbsent)
}

func (s *Store) store(k kind, key, value []byte, onlyIfAbsent bool) error {
	h := hashKey(key, s.seed)
	s.table.prefetch(h)
	head := header{kind: k, keyLen: len(key), valueLen: len(value), aux: valueSum(value)}
	for rule := admitStrictly; ; {
		err := s.put(h, head, key, value, onlyIfAbsent, rule)
		switch {
		case errors.Is(err, errBehind):
			s.giveWay(s.footprint(head))
			rule = admitIfItFits
		case !errors.Is(err, errCrowded):
			return err
		case !s.makeRoom(s.footprint(head)):
			rule = admitIfItFits
		}
	}
}

func (s *Store) put(h hash, head header, key, value []byte, onlyIfAbsent bool, rule admission) error {
	shard := s.lockKey(h, key)
	defer shard.mu.Unlock()
	old, err := s.find(h, key)
	if err != nil {
		return err
	}
	if old != nil && onlyIfAbsent {
		return device.ErrExists
	}
	loc, err := s.append(head, h, key, value, old.location(), rule)
	if err == nil {
		shard.set(old, h, loc)
	}
	return err
}

// Delete removes key.
func (s *Store) Delete(key []byte) error {
	h := hashKey(key, s.seed)
	shard := s.lockKey(h, key)
	defer shard.mu.Unlock()
	old, err := s.find(h, key)
	if old == nil {
		return err
	}
	if _, err = s.append(header{kind: kindTombstone, keyLen: len(key)}, h, key, nil, old.location(), admitAlways); err == nil {
		shard.remove(old)
	}
	return err
}

// Close flushes the store and gives up its directory. It does not wait for values that are on loan.
func (s *Store) Close() error {
	s.mu.Lock()
	already := s.closed.Swap(true)
	s.mu.Unlock()
	if already {
		return device.ErrClosed
	}
	close(s.stop)
	s.workers.Wait()
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	var err error
	if !s.readOnly() {
		err = s.leaveTidy()
	}
	return errors.Join(err, s.release())
}

// leaveTidy flushes the store. If the rest fails, the next Open only takes longer.
func (s *Store) leaveTidy() error {
	if err := s.Flush(); err != nil {
		return err
	}
	if s.checkpointDue(closing) {
		_ = s.checkpoint()
	}
	s.dropRunway()
	return nil
}

// release frees all that Open took.
func (s *Store) release() error {
	s.pending.close()
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.shut = true
	s.mu.Lock()
	segments := s.segments
	s.mu.Unlock()
	var errs []error
	for _, seg := range segments {
		errs = append(errs, seg.closeFile())
		seg.retire()
	}
	if s.receiptWritten {
		_ = s.dir.syncReceipt() // a receipt may lag
	}
	return errors.Join(append(errs, s.dir.close())...)
}

func (s *Store) readOnly() bool { return s.opts.Mode.ReadOnly() }

// BytesMoved counts what reclaiming has rewritten.
func (s *Store) BytesMoved() uint64 { return s.moved.Load() }

// nudge wakes the goroutine that receives from c, now or when it is next free.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
