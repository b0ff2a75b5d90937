package segstore

import (
	"cmp"
	"errors"
	"io"
	"math"
	"slices"
	"syscall"

	"github.com/kvrangedb/kvr/device"
)

// recovery rebuilds a store's state from its directory. Nobody else uses the store yet, so it takes no locks.
type recovery struct {
	*Store
	files   []uint32 // the numbers of the segment files, ascending
	lengths []int    // of the files, by segment index
	repairs []repair

	contents  []string // the entries that keep the directory from being empty
	leftovers []string // files of ours, other than segments, that have no use

	receipt receipt

	staleManifest   bool // it is missing, damaged or of format 1, or would expect a segment that a crash took
	needsCheckpoint bool // the one there is damaged, or does not reach past damage to the log
}

// read changes nothing in the directory.
func (r *recovery) read() error {
	if err := r.list(); err != nil {
		return err
	}
	m, err := r.identify()
	if err != nil {
		return err
	}
	r.seed = m.seed
	receiptBytes, err := r.dir.readReceipt()
	if err != nil && !errors.Is(err, syscall.EIO) { // without it, recovery only trusts less
		return err
	}
	r.receipt = decodeReceipt(receiptBytes, r.seed)
	cp := r.readCheckpoint()
	r.durable = max(m.durable, r.receipt.durable, cp.end)
	if r.milestone > r.durable.number() {
		r.durable = positionOf(r.milestone, segmentHeaderSize)
	}
	if err := r.openSegments(m); err != nil {
		return err
	}
	if err := r.passOver(r.findMixture(r.receipt.durable, cp)); err != nil {
		return err
	}
	if r.opts.Mode == device.OpenSalvage && r.endsBefore(cp.end) {
		// The earlier values of the keys in the lost end are as a crash would have left them, and worth more than none.
		cp = saved{}
		r.table.reset()
	}
	r.adopt(cp)
	for _, seg := range r.segments {
		seg.written.Store(maxSegmentSize) // replay reads earlier records, and none is in the ring
	}
	for _, seg := range r.segments {
		if seg.number < cp.end.number() {
			seg.finished = true
		} else if err := r.replay(seg, max(cp.end, positionOf(seg.number, segmentHeaderSize)).offset()); err != nil {
			return err
		}
		r.space.total += int64(seg.size)
	}
	for _, seg := range r.segments {
		seg.written.Store(int64(seg.size))
	}
	return nil
}

// readCheckpoint returns an empty one if there is none that can be read, since the log holds all that it did.
func (r *recovery) readCheckpoint() saved {
	info, err := r.dir.stat(checkpointName)
	if err != nil {
		return saved{}
	}
	f, err := r.dir.files.Open(checkpointName, false)
	if err != nil {
		return saved{}
	}
	defer f.Close()
	r.space.checkpointSize = info.Size
	cp, err := decodeCheckpoint(io.NewSectionReader(f, 0, info.Size), info.Size, r.seed, &r.table)
	if err != nil {
		r.needsCheckpoint = true
		r.table.reset()
	}
	return cp
}

// openSegments maps the segments that must exist, and any later ones that do.
func (r *recovery) openSegments(m manifest) error {
	numbers, last := slices.Clone(m.segments), m.durable.number()
	for ; last < r.durable.number() && len(numbers) <= math.MaxUint16; last++ {
		numbers = append(numbers, last+1)
	}
	for _, number := range r.files {
		if number > last {
			r.staleManifest = r.staleManifest || number != last+1
			numbers, last = append(numbers, number), number
		}
	}
	if len(numbers) > math.MaxUint16 || last == math.MaxUint32 {
		return r.dir.damage("the segments are too many, or their numbers too high")
	}
	r.rostersFrom = cmp.Or(m.rostersFrom, last+1)
	for i, number := range numbers {
		seg := &segment{number: number, index: i, lastRoster: m.lastRosters[number]}
		length, err := r.mapSegment(seg)
		if err != nil {
			return err
		}
		seg.size = length
		r.segments, r.lengths = append(r.segments, seg), append(r.lengths, length)
	}
	r.byIndex.Store(new(slices.Clone(r.segments)))
	return nil
}

// adopt points the checkpoint's entries at today's segments, and counts them. A record in a segment that has since
// been reclaimed was deleted, or has a successor that replay will come to.
func (r *recovery) adopt(cp saved) {
	current := make([]*segment, len(cp.segments))
	for i, old := range cp.segments {
		at, found := slices.BinarySearchFunc(r.segments, old.number, func(seg *segment, number uint32) int {
			return int(int64(seg.number) - int64(number))
		})
		if found {
			current[i] = r.segments[at]
			current[i].size, current[i].tombstones = old.size, old.tombstones
			r.countFraming(current[i], old.framing)
		}
	}
	for i := range r.table.shards {
		shard := &r.table.shards[i]
		slots := *shard.slots.Load()
		for j := range slots {
			loc := location(slots[j].loc)
			if loc == 0 {
				continue
			}
			if seg := current[loc.index()]; seg != nil {
				slots[j].loc = uint64(loc.in(seg))
				r.countLive(seg, loc, 1)
			} else {
				slots[j].loc = 0
				shard.live--
			}
		}
	}
}
