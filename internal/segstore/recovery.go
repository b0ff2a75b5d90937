package segstore

import (
	"cmp"
	"errors"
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
	// The earlier values of the keys in a lost end are as a crash would have left them, and worth more than none.
	if r.opts.Mode == device.OpenSalvage && r.endsBefore(cp.end) {
		cp = saved{}
	}
	if err := r.fillTable(cp); err != nil {
		return err
	}
	log := &foundLog{slices.Clone(r.segments), slices.Clone(r.lengths), r.durable, r.receipt}
	for i, seg := range r.segments {
		seg.written.Store(int64(seg.size))
		log.lengths[i] = min(log.lengths[i], seg.size) // a writer cuts the rest off
	}
	if r.pending.left.Load() > 0 {
		r.pending.log = log
	}
	return nil
}

// fillTable replays the log after a checkpoint. If there is none, or it turns out damaged, the log holds all that it did.
func (r *recovery) fillTable(cp saved) error {
	if cp.shards != nil {
		r.forget(cp.splits())
		err := r.adopt(cp)
		if err == nil {
			err = r.replayFrom(cp.end)
		}
		if !errors.Is(err, errBadShard) {
			return err
		}
		r.needsCheckpoint = true
	}
	r.pending.close()
	r.pending.left.Store(0)
	r.forget(0)
	return r.replayFrom(0)
}

// forget returns to before any record was read, with an empty table of so many splits.
func (r *recovery) forget(splits int) {
	r.table.reset(splits, &noSlots)
	r.space = space{capacity: r.space.capacity, checkpointSize: r.space.checkpointSize}
	r.repairs = nil
	for i, seg := range r.segments {
		seg.size, seg.live, seg.tombstones, seg.framing, seg.finished = r.lengths[i], 0, 0, 0, false
		seg.written.Store(maxSegmentSize) // replay reads earlier records, and none is in the ring
	}
}

func (r *recovery) replayFrom(from position) error {
	for _, seg := range r.segments {
		if seg.number < from.number() {
			seg.finished = true
		} else if err := r.replay(seg, max(from, positionOf(seg.number, segmentHeaderSize)).offset()); err != nil {
			return err
		}
		r.space.total += int64(seg.size)
	}
	return nil
}

// readCheckpoint returns an empty summary if there is none that can be read. It leaves the file open for the shards.
func (r *recovery) readCheckpoint() saved {
	info, err := r.dir.stat(checkpointName)
	if err != nil {
		return saved{}
	}
	f, err := r.dir.files.Open(checkpointName, false)
	if err != nil {
		return saved{}
	}
	r.pending.file, r.space.checkpointSize = f, info.Size
	cp, ok := readSummary(f, info.Size, r.seed)
	r.needsCheckpoint = !ok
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

// adopt makes the checkpoint's shards pending, and counts its entries in those of its segments that are left.
func (r *recovery) adopt(cp saved) error {
	r.table.reset(cp.splits(), &noSlotsYet)
	p := &r.pending
	p.summary, p.now = cp, make([]*segment, len(cp.segments))
	p.left.Store(int64(len(cp.shards)))
	for i, old := range cp.segments {
		at, found := slices.BinarySearchFunc(r.segments, old.number, func(seg *segment, number uint32) int {
			return cmp.Compare(seg.number, number)
		})
		if !found {
			continue
		}
		seg := r.segments[at]
		p.now[i], seg.size, seg.tombstones = seg, old.size, old.tombstones
		r.countFraming(seg, old.framing)
		if cp.rates == r.rates() {
			r.countSaved(seg, old)
		}
	}
	if cp.rates != r.rates() {
		return r.countEntries()
	}
	if r.opts.Salvage { // it must name its losses as it opens
		return r.loadShards()
	}
	return nil
}

func (r *recovery) countSaved(seg *segment, sums savedSegment) {
	seg.live = sums.live
	r.space.live += int64(sums.live)
	r.space.used += sums.charge + int64(sums.records)*int64(r.opts.RecordOverhead)
	r.space.records += int64(sums.records)
}

// countEntries is for a checkpoint whose sums do not apply.
func (r *recovery) countEntries() error {
	if err := r.loadShards(); err != nil {
		return err
	}
	for i := range r.table.slots {
		for _, e := range *r.table.slots[i].Load() {
			if loc := location(e.loc); loc != 0 {
				r.countLive(r.segmentAt(loc), loc, 1)
			}
		}
	}
	return nil
}
