package segstore

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// A shard stays in the checkpoint until one of its keys is first wanted. Until then it is pending.
//
// So damage to the checkpoint may show at any time, and the pending shards are then rebuilt from the log as the open
// found it. That gives what the checkpoint had, for two reasons. A record is only appended, or replayed, once its shard is
// loaded, so no key of a pending shard has changed. And reclaiming first loads every shard, so no segment has gone.

// errBadShard is damage that an open finds in the checkpoint, after which it starts again without one.
var errBadShard = errors.New("a shard of the checkpoint cannot be read")

// pending is where the pending shards are.
type pending struct {
	left atomic.Int64 // changed under mu

	mu      sync.Mutex
	file    vfs.File // nil once no shard is left, or the store is closed
	summary saved
	now     []*segment // by the checkpoint's index; nil if it has been reclaimed
	log     *foundLog  // nil until the open has replayed it
	lost    error      // why the log does not give the shards either
}

// foundLog is what a replay needs to be done again.
type foundLog struct {
	segments []*segment
	lengths  []int
	durable  position
	receipt  receipt
}

// loadShard does nothing unless shard i is pending. It may be called under any shard's lock, and upkeep.
func (s *Store) loadShard(i int) error {
	if s.table.slots[i].Load() != &noSlotsYet {
		return nil
	}
	p := &s.pending
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case s.table.slots[i].Load() != &noSlotsYet:
		return nil
	case p.file == nil:
		return device.ErrClosed
	}
	entries, ok := p.summary.readShard(p.file, i)
	if !ok {
		return s.rebuildPending()
	}
	// A record in a segment that has been reclaimed was deleted, or has a successor that replay will come to.
	for j, e := range entries {
		entries[j].loc = 0
		if seg := p.now[location(e.loc).index()]; seg != nil {
			entries[j].loc = uint64(location(e.loc).in(seg))
		}
	}
	s.installPending(i, entries, len(entries))
	return nil
}

// loadShards leaves no shard pending.
func (s *Store) loadShards() error {
	for i := 0; s.pending.left.Load() > 0 && i < len(s.table.shards); i++ {
		if err := s.loadShard(i); err != nil {
			return err
		}
	}
	return nil
}

// installPending needs pending.mu. It does not need the shard's lock, whose holder touches nothing of a pending shard.
func (s *Store) installPending(i int, entries []slot, keys int) {
	s.table.shards[i].install(entries, keys)
	if s.pending.left.Add(-1) == 0 {
		s.pending.drop()
	}
}

// drop needs mu.
func (p *pending) drop() {
	if p.file != nil {
		_ = p.file.Close() // it was only read
	}
	p.file, p.summary, p.now, p.log = nil, saved{}, nil, nil
}

// close waits for a rebuild, which reads the segments with no pin.
func (p *pending) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.drop()
}

// rebuildPending takes all pending shards from a replay of the whole log. It needs pending.mu.
func (s *Store) rebuildPending() error {
	p := &s.pending
	switch {
	case p.log == nil:
		return errBadShard
	case p.lost != nil:
		return p.lost
	}
	r := s.replayerOf(p.log)
	if err := r.replayFrom(0); err != nil {
		if !isReadFailure(err) { // which may pass
			p.lost = err
		}
		return err
	}
	s.checkpointDamaged.Store(true)
	for i := range s.table.shards {
		if s.table.slots[i].Load() == &noSlotsYet {
			s.installPending(i, *r.table.slots[i].Load(), r.table.shards[i].live)
		}
	}
	return nil
}

// replayerOf returns the recovery of an empty store that borrows this one's mappings.
func (s *Store) replayerOf(log *foundLog) *recovery {
	r := &recovery{
		Store:   &Store{opts: s.opts, tune: s.tune, dir: s.dir, seed: s.seed, rostersFrom: s.rostersFrom, durable: log.durable},
		lengths: log.lengths, receipt: log.receipt,
	}
	for _, seg := range log.segments {
		r.segments = append(r.segments, &segment{
			number: seg.number, index: seg.index, data: seg.data, mapping: seg.mapping, lastRoster: seg.lastRoster,
		})
	}
	r.byIndex.Store(new(slices.Clone(r.segments)))
	r.forget(s.table.splits)
	return r
}
