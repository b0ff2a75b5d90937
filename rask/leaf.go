package rask

import (
	"slices"
	"sync/atomic"
)

const (
	// leafCapacity is the most entries in a leaf's log.
	leafCapacity = 32
	// splitAbove leaves a collected log room for a few appends, or it would be copied on every write.
	splitAbove = leafCapacity - 4
	// A leaf with underfilled entries or fewer joins a neighbour, if the two have mergeBelow or fewer.
	underfilled = leafCapacity / 8
	mergeBelow  = leafCapacity * 3 / 4
	// fragmentLimit is how many writes may cross into a leaf from the left before its anchor is reconsidered.
	fragmentLimit = leafCapacity / 4
)

type entry[V any] struct {
	Range
	value V
}

// A leaf is the log, oldest first, of the writes to its space. The start of its space is its anchor in the tree.
type leaf[V any] struct {
	space     Range
	slots     []entry[V]
	count     atomic.Int32 // slots in use, which never change again
	fragments int32        // writes that crossed the anchor; for writers only
}

// newLeaf copies log into a leaf with room for half as much again, so that small leaves stay small.
func newLeaf[V any](space Range, log []entry[V]) *leaf[V] {
	slots := slices.Grow([]entry[V](nil), min(len(log)+(len(log)+1)/2, leafCapacity))
	l := &leaf[V]{space: space, slots: slots[:min(cap(slots), leafCapacity)]}
	l.count.Store(int32(copy(l.slots, log)))
	return l
}

// log returns a snapshot of the entries, which the caller must not change.
func (l *leaf[V]) log() []entry[V] { return l.slots[:l.count.Load()] }

// append adds e to the log, or reports that there is no room.
func (l *leaf[V]) append(e entry[V]) bool {
	n := l.count.Load()
	if int(n) == len(l.slots) {
		return false
	}
	l.slots[n] = e
	l.count.Store(n + 1)
	return true
}

func (l *leaf[V]) usage() Usage {
	log := l.log()
	u := Usage{Entries: len(log), Bytes: sizeOf[leaf[V]]() + cap(l.slots)*sizeOf[entry[V]]()}
	for i := range log {
		u.Length += log[i].End - log[i].Start
	}
	return u
}
