package lsm

import (
	"iter"
	"math"
	"sort"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// run is a table of entries in key order, addressed by position. It knows no key of its blocks: views find them.
type run struct {
	// The run's parity, or in format 1 the list of its blocks. They are objects of the same store and epoch.
	// It is zero for the run of a kept layer, whose one block is always resident.
	ref   record.Ref
	slots []slot
	len   uint32
	// The sum of the blocks' sizes.
	size int
}

func (r *run) hasParity() bool { return r.ref.Class == record.Apart }

func (r *run) blockRef(s *slot) record.Ref {
	return record.Ref{Store: r.ref.Store, Epoch: r.ref.Epoch, Number: s.number, Size: s.size}
}

// objects yields all that the run has on the device.
func (r *run) objects() iter.Seq[record.Ref] {
	return func(yield func(record.Ref) bool) {
		if r.ref.IsZero() || !yield(r.ref) {
			return
		}
		for i := range r.slots {
			if !yield(r.blockRef(&r.slots[i])) {
				return
			}
		}
	}
}

// slotAt returns the slot of the block that has the entry at pos.
func (r *run) slotAt(pos uint32) *slot {
	// Entries are mostly of one size, so a guess is at or beside the answer.
	i := int(uint64(pos) * uint64(len(r.slots)) / uint64(r.len))
	for range 3 {
		switch s := &r.slots[i]; {
		case pos < s.start:
			i--
		case pos >= s.end:
			i++
		default:
			return s
		}
	}
	return &r.slots[sort.Search(len(r.slots), func(i int) bool { return pos < r.slots[i].end })]
}

// prefetch starts to load the entries from first up to end, if the block of the first is in memory. Their place can
// be guessed before the block's headers are read, so those cache misses overlap.
func (s *slot) prefetch(first, end uint32) {
	b := s.resident()
	if b == nil {
		return
	}
	// The headers and fronts of a typical block have about this many bytes, and one for each entry.
	const typicalFront, maxFront, margin = 128, 512, 96
	cpu.PrefetchAll(b[:min(s.size, maxFront, typicalFront+margin/2+first-s.start)])
	n := s.end - s.start
	records := s.size - s.size/32
	from, to := records*(s.end-first)/n+margin, records*(s.end-min(end, s.end))/n
	cpu.PrefetchAll(b[s.size-min(from, s.size) : s.size-to+min(to, margin)])
}

// appendBlockList appends for each block the step in its object number, its size and its entries.
func (r *run) appendBlockList(b []byte) []byte {
	b = wire.Append(b, len(r.slots))
	var previous uint64
	for i := range r.slots {
		s := &r.slots[i]
		b = wire.Append(b, s.number-previous, uint64(s.size), uint64(s.end-s.start))
		previous = s.number
	}
	return b
}

func readBlockList(in *wire.Reader, ref record.Ref) *run {
	r := &run{ref: ref, slots: make([]slot, in.Count())}
	var number uint64
	for i := range r.slots {
		number += in.Uint64()
		size, entries := uint32(in.Int(math.MaxUint16)), uint32(in.Int(math.MaxUint16))
		in.Require(entries > 0 && size > entries && r.len < math.MaxInt32)
		s := &r.slots[i]
		s.number, s.size, s.start, s.end = number, size, r.len, r.len+entries
		r.len += entries
		r.size += int(size)
	}
	in.Require(r.len > 0 && !ref.IsZero())
	return r
}

// readStoredBlock reads a block from the device, and repairs nothing.
func (x *Index) readStoredBlock(r *run, s *slot) (block, error) {
	ref := r.blockRef(s)
	data, err := x.read(ref)
	if err != nil {
		return nil, err
	}
	if !block(data).wellFormed(int(s.end - s.start)) {
		return nil, ref.ID().Damaged("is not an index data block")
	}
	return data, nil
}

// readBlock reads a block from the device, or else makes it from the run's parity.
func (x *Index) readBlock(r *run, s *slot) (block, error) {
	b, cause := x.readStoredBlock(r, s)
	if cause == nil || !r.hasParity() {
		return b, cause
	}
	b, err := x.recoverBlock(r, s)
	if err != nil {
		return nil, unrepaired(cause, err)
	}
	x.restore(r.blockRef(s), b, cause)
	return b, nil
}

// block returns a block from the cache or the device. A nil tally means a compaction, which leaves the cache alone.
func (x *Index) block(r *run, s *slot, tally *index.Tally) (block, error) {
	if b := s.resident(); b != nil {
		if tally != nil {
			tally.CacheHits++
			s.touch()
		}
		return b, nil
	}
	b, err := x.readBlock(r, s)
	if err == nil && tally != nil {
		tally.CacheMisses++
		insert(&x.cache.blocks, &s.cell, s.first(b))
	}
	return b, err
}

// residentRun returns the run of blocks, which stay resident until the cache adopts it.
func residentRun(blocks []block) *run {
	r := &run{slots: make([]slot, len(blocks))}
	for i, data := range blocks {
		s := &r.slots[i]
		s.size, s.start, s.end = uint32(len(data)), r.len, r.len+uint32(data.len())
		s.fill(data)
		r.len, r.size = s.end, r.size+len(data)
	}
	return r
}

// store puts a resident run on the device.
func (r *run) store(objects *record.Objects) {
	for i := range r.slots {
		r.slots[i].number = objects.Put(r.slots[i].resident()).Number
	}
	r.ref = objects.PutApart(r.makeParity(r.parityWidth()))
}
