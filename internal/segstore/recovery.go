package segstore

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
)

// recovery rebuilds a store's state from its directory. Nobody else uses the store yet, so it takes no locks.
type recovery struct {
	*Store
	files   []uint32 // the numbers of the segment files, ascending
	lengths []int    // of the files, by segment index
	repairs []repair

	staleManifest bool // it is missing or damaged, or would expect a segment that a crash took
	salvaged      bool
}

// repair is a segment that a writer must put in order before it relies on it.
type repair struct {
	seg   *segment
	holes []span
	torn  bool // it has bytes past those known to be durable, or lacks some before
}

// read changes nothing in the directory.
func (r *recovery) read() error {
	m, err := r.identify()
	if err != nil {
		return err
	}
	r.seed = m.seed
	mark, err := r.readMark()
	if err != nil {
		return err
	}
	cp := r.readCheckpoint()
	r.durable = max(m.durable, mark, cp.end)
	if err := r.openSegments(m); err != nil {
		return err
	}
	r.adopt(cp)
	for _, seg := range r.segments {
		seg.written.Store(maxSegmentSize) // replay reads earlier records, and none is in the ring
	}
	for _, seg := range r.segments {
		if seg.number < cp.end.number() {
			seg.sealed = true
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
	f, err := r.dir.open(checkpointName, os.O_RDONLY)
	if err != nil {
		return saved{}
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil {
		r.space.checkpointSize = info.Size()
	}
	cp, err := decodeCheckpoint(f, r.space.checkpointSize, r.seed, &r.table)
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
		return r.dir.damage("%s belongs to another store", segmentName(seg.number))
	}
	length := r.lengths[seg.index]
	sc := r.scan(seg, from, length, trusted)
	for sc.next() {
		r.apply(sc)
	}
	seg.size, seg.sealed = sc.readTo, sc.header.kind == kindSeal
	damaged := sc.gaps[:len(sc.gaps):len(sc.gaps)]
	if !seg.sealed {
		damaged = append(damaged, span{sc.readTo, length})
	}
	if len(damaged) > 0 && damaged[0].from < trusted {
		if !r.opts.Salvage {
			return r.dir.damage("%s has lost flushed records at offset %d, and no checkpoint tells which keys they held"+
				" (restore a backup, or open sim:DIR?salvage to accept that those keys go back to an earlier state)",
				segmentName(seg.number), damaged[0].from)
		}
		r.salvaged = true
		if !seg.sealed {
			seg.size = max(seg.size, min(trusted, max(length, r.durableIn(seg)))&^(alignment-1))
		}
	}
	holes := slices.DeleteFunc(sc.gaps, func(gap span) bool { return gap.from < trusted })
	if torn := length != seg.size || seg.size > trusted; torn || !seg.sealed {
		r.repairs = append(r.repairs, repair{seg, holes, torn})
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

// resume makes durable all that was read, and readies the store for writing. After a clean close it writes nothing.
func (r *recovery) resume() error {
	repaired := false
	for _, rep := range r.repairs {
		last := rep.seg == r.active()
		if err := r.dir.withRoom(func() error { return r.mend(rep, last) }); err != nil {
			return fmt.Errorf("recovering %s: %w", r.dir.name, err)
		}
		repaired = repaired || rep.torn || !last
	}
	if repaired {
		if err := r.dir.sync(); err != nil {
			return err
		}
		r.durable = r.active().end()
	}
	if r.staleManifest {
		if err := r.writeManifest(nil); err != nil {
			return err
		}
	}
	if repaired {
		r.writeMark()
	}
	r.ring = make([]byte, r.tune.ring)
	if len(r.segments) == 0 || r.active().sealed {
		r.startSegment(r.durable.number()+1, 0)
	} else {
		r.unsynced, r.tail = []*segment{r.active()}, int64(r.active().size)
	}
	if r.salvaged {
		if err := r.checkpoint(); err != nil {
			return err
		}
	}
	return r.sweep()
}

// mend covers a segment's holes, cuts its tail, and seals it unless it is the last, which it leaves open.
func (r *recovery) mend(rep repair, last bool) (err error) {
	seg := rep.seg
	f, err := r.dir.open(segmentName(seg.number), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return err
	}
	defer func() {
		if err == nil && last && !seg.sealed {
			seg.file.Store(f)
		} else {
			err = errors.Join(err, f.Close())
		}
	}()
	if seg.data == nil {
		if err := seg.mapFile(f); err != nil {
			return err
		}
	}
	if last && !rep.torn {
		return nil
	}
	put := func(h header, offset int) {
		if err == nil {
			err = r.dir.host.write(f, h.encode(new(headBuffer), nil, r.seed, positionOf(seg.number, offset)), int64(offset))
		}
	}
	if err = f.Truncate(int64(seg.size)); err == nil {
		err = r.dir.host.write(f, encodeSegmentHeader(r.seed, seg.number), 0)
	}
	for _, hole := range rep.holes {
		for hole.to-hole.from >= HeaderSize {
			filler := header{kind: kindFiller, valueLen: hole.to - hole.from - HeaderSize}
			if filler.valueLen > MaxValue {
				filler.valueLen = MaxValue / 2
			}
			put(filler, hole.from)
			hole.from += filler.size()
		}
	}
	seal := !last && !seg.sealed
	if seal {
		put(header{kind: kindSeal}, seg.size)
	}
	if err != nil {
		return err
	}
	if err := r.dir.host.sync(f); err != nil {
		return fmt.Errorf("syncing %s: %v", f.Name(), err) //nolint:errorlint // a failed sync must not be tried again
	}
	if seal {
		seg.size, seg.sealed = seg.size+sealSize, true
		seg.written.Store(int64(seg.size))
		r.space.total += sealSize
	}
	return nil
}

// sweep removes what a crash left behind.
func (r *recovery) sweep() error {
	leftovers := []string{manifestName + tempSuffix, checkpointName + tempSuffix}
	kept := map[uint32]bool{}
	for _, seg := range r.segments {
		kept[seg.number] = true
	}
	for _, number := range r.files {
		if !kept[number] {
			leftovers = append(leftovers, segmentName(number))
		}
	}
	// The manifest that dropped those segments may have been renamed but not synced.
	if len(leftovers) > 2 {
		if err := r.dir.sync(); err != nil {
			return err
		}
	}
	for _, name := range leftovers {
		if err := r.dir.discard(name, false); err != nil {
			return err
		}
	}
	r.dir.layBallast()
	return nil
}
