package segstore

import (
	"cmp"
	"io"
	"math"
	"slices"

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

	staleManifest bool // it is missing or damaged, or would expect a segment that a crash took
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
	if err != nil && !r.givesUp(err) {
		return err
	}
	receipt, cp := decodeReceipt(receiptBytes, r.seed), r.readCheckpoint()
	r.durable = max(m.durable, receipt, cp.end)
	if r.milestone > r.durable.number() {
		r.durable = positionOf(r.milestone, segmentHeaderSize)
	}
	if err := r.openSegments(m); err != nil {
		return err
	}
	if err := r.passOver(r.findMixture(receipt, cp)); err != nil {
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
	for i, number := range numbers {
		seg := &segment{number: number, index: i}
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
				slots[j].loc = uint64(locate(seg.index, loc.offset(), loc.payload()))
				r.countLive(seg, loc.payload(), 1)
			} else {
				slots[j].loc = 0
				shard.live--
			}
		}
	}
}

// replay applies a segment's records from an offset on. Past the durable position a crash may have kept any of
// them, so it takes all that are whole. Before it, a gap hides writes to unknown keys.
func (r *recovery) replay(seg *segment, from int) error {
	trusted := 0
	if seg.number == r.durable.number() {
		trusted = r.durable.offset()
	} else if seg.number < r.durable.number() {
		trusted = math.MaxInt
	}
	if seed, err := r.segmentSeed(seg.number); err == nil && seed != r.seed {
		if err := r.mixture("%s belongs to another store", segmentName(seg.number)); !r.readOnly() || r.passOver(err) != nil {
			return err
		}
	}
	length := r.lengths[seg.index]
	sc := r.scan(seg, from, length, trusted)
	var unsynced span
	for sc.next() {
		r.apply(sc)
		if sc.offset >= trusted {
			unsynced = span{cmp.Or(unsynced.from, sc.offset), sc.readTo}
		}
	}
	if err := r.failure(sc); err != nil {
		return err
	}
	seg.size, seg.finished = sc.readTo, sc.header.kind == kindEnd
	damaged := sc.gaps[:len(sc.gaps):len(sc.gaps)]
	if !seg.finished {
		damaged = append(damaged, span{sc.readTo, length})
	}
	if len(damaged) > 0 && damaged[0].from < trusted {
		if err := r.passOver(r.loss(seg, damaged[0].from)); err != nil {
			return err
		}
		if !seg.finished {
			seg.size = max(seg.size, min(trusted, max(length, r.durableIn(seg)))&^(alignment-1))
		}
	}
	holes := slices.DeleteFunc(sc.gaps, func(gap span) bool { return gap.from < trusted })
	if torn := length != seg.size || seg.size > trusted; torn || !seg.finished {
		r.repairs = append(r.repairs, repair{seg, unsynced, holes, torn})
	}
	return nil
}

func (r *recovery) durableIn(seg *segment) int {
	if seg.number == r.durable.number() {
		return r.durable.offset()
	}
	return 0
}

func (r *recovery) apply(sc *scanner) {
	r.replayed++
	if !sc.header.live() && sc.header.kind != kindTombstone {
		return
	}
	h := sc.hash()
	var old *slot
	if sc.header.kind == kindLost {
		p := r.table.probe(h)
		for old = p.next(); old != nil && old.location() == 0; {
			old = p.next()
		}
	} else {
		old, _ = r.find(h, sc.key) // it fails only after Close
	}
	r.account(sc.seg, sc.header, old.location())
	if shard := &r.table.shards[h.shard]; sc.header.live() {
		shard.set(old, h, sc.location())
	} else if old != nil {
		shard.remove(old)
	}
}
