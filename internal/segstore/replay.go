package segstore

import (
	"cmp"
	"math"
	"slices"
)

// replay is the state of applying one segment's records.
type replay struct {
	*recovery
	seg     *segment
	length  int // of its file
	trusted int // the offset up to which it is known to be durable

	rosters    rosters // read at the first gap
	unknownAt  int     // the start of the first gap whose keys nothing names, or 0
	recalledTo int     // the end of the last record that only a roster told of
	unsyncedAt int     // the first record that is not known to be durable, or 0
	holes      []span  // gaps past the trusted offset
	badShard   bool    // a record was left out, since the checkpoint did not give its shard
}

// replay applies a segment's records from an offset on. Past the durable position a crash may have kept any of
// them, so it takes all that are whole. Before it a gap is damage, and the rosters tell which keys it hides.
func (r *recovery) replay(seg *segment, from int) error {
	if head, err := r.segmentHeader(seg.number); err == nil && head.seed != r.seed {
		if err := r.mixture("%s belongs to another store", segmentName(seg.number)); !r.readOnly() || r.passOver(err) != nil {
			return err
		}
	}
	p := replay{recovery: r, seg: seg, length: r.lengths[seg.index], trusted: r.durableIn(seg)}
	if seg.lastRoster != nil {
		p.length, p.trusted = min(p.length, seg.lastRoster.to), seg.lastRoster.to
	} else if seg.number < r.durable.number() {
		p.trusted = math.MaxInt
	}
	sc := r.scan(seg, from, p.length, p.trusted)
	for at := from; sc.next(); at = sc.readTo {
		if sc.lastKeyEnd != 0 && sc.lastKeyEnd < sc.offset {
			continue
		}
		p.cross(span{at, sc.offset})
		p.take(sc)
	}
	p.findEnd(sc)
	if p.badShard {
		return errBadShard
	}
	// A page that cannot be read matters only if no roster names its records.
	mayHideRecords := func(fault int) bool { return min(roundUp(fault+1, pageSize), p.length) > p.trusted }
	if p.unknownAt != 0 || slices.ContainsFunc(sc.faults, mayHideRecords) {
		if err := r.failure(sc); err != nil {
			return err
		}
	}
	if p.unknownAt != 0 {
		if err := r.passOver(r.loss(seg, p.unknownAt)); err != nil {
			return err
		}
	}
	if torn := p.length != seg.size || seg.size > p.trusted; seg.lastRoster == nil && (torn || !seg.finished) {
		r.repairs = append(r.repairs, repair{seg, span{cmp.Or(p.unsyncedAt, seg.size), seg.size}, p.holes, torn})
	}
	return nil
}

func (r *recovery) durableIn(seg *segment) int {
	if seg.number == r.durable.number() {
		return r.durable.offset()
	}
	return 0
}

// take applies the scanner's record.
func (p *replay) take(sc *scanner) {
	if sc.offset >= p.trusted {
		p.unsyncedAt = cmp.Or(p.unsyncedAt, sc.offset)
	}
	switch h := sc.header; {
	case h.kind == kindRoster, h.kind == kindFiller && h.aux == fillerToSector:
		p.countFraming(p.seg, h.size())
	case h.keyLen == 0 || !p.hasShard(sc.hash()):
	case h.hashed():
		p.apply(h, sc.hash(), p.table.first(sc.hash()), sc.location())
	default:
		keyHash := sc.hash()
		old, _ := p.find(keyHash, sc.key) // it fails only after Close
		p.apply(h, keyHash, old, sc.location())
	}
}

func (p *replay) hasShard(h hash) bool {
	p.badShard = p.badShard || p.loadShard(p.table.shardOf(h)) != nil
	return !p.badShard
}

func (p *replay) apply(h header, keyHash hash, old *slot, loc location) {
	p.replayed++
	p.account(p.seg, h, old.location())
	if shard := &p.table.shards[p.table.shardOf(keyHash)]; h.live() {
		shard.set(old, keyHash, loc)
	} else if old != nil {
		shard.remove(old)
	}
}

// cross deals with bytes in which no record was found. The table is pointed at those that were there, so that their keys
// fail, or read right if it was only a read that failed.
func (p *replay) cross(gap span) {
	if hole := (span{max(gap.from, p.trusted), gap.to}); hole.from < hole.to {
		p.holes = append(p.holes, hole)
	}
	if gap.to = min(gap.to, p.trusted); gap.from >= gap.to {
		return
	}
	if p.rosters == nil {
		p.rosters = append(rosters{}, p.readRosters(p.seg, span{gap.from, p.length})...)
		// A file that ends early is more likely an interrupted copy than damage, so the user is asked first.
		if p.receipt.unlisted != nil && p.receipt.durable.number() == p.seg.number && p.length >= p.receipt.unlisted.to {
			p.rosters = append(p.rosters, *p.receipt.unlisted)
			slices.SortStableFunc(p.rosters, func(a, b roster) int { return a.from - b.from })
		}
	}
	p.needsCheckpoint = true
	entries, complete := p.rosters.recall(gap)
	if !complete {
		p.unknownAt = cmp.Or(p.unknownAt, gap.from)
	}
	for _, e := range entries {
		if p.hasShard(e.hash) {
			p.apply(e.header(), e.hash, p.table.first(e.hash), e.loc.in(p.seg))
		}
		p.recalledTo = max(p.recalledTo, e.loc.offset()+p.footprint(e.header()))
	}
}

// findEnd sets the segment's size, and whether it is finished, once the scanner has read all that it can.
func (p *replay) findEnd(sc *scanner) {
	seg := p.seg
	switch {
	case sc.header.kind == kindEnd:
		seg.size, seg.finished = sc.readTo, true
	case sc.lastKeyEnd != 0 && sc.lastKeyEnd < p.trusted: // its ending is damaged
		seg.size, seg.finished = max(sc.readTo+endSize, min(p.length, p.trusted)&^(alignment-1)), true
	case sc.lastKeyEnd != 0: // a crash tore its ending
		seg.size = sc.lastKeyEnd
	default:
		p.cross(span{sc.readTo, p.trusted})
		seg.size = max(sc.readTo, p.recalledTo, min(p.trusted, max(p.length, p.durableIn(seg)))&^(alignment-1))
	}
	if seg.lastRoster != nil {
		seg.size, seg.finished = seg.lastRoster.to, true
	}
	if seg.finished && sc.lastKeyEnd != 0 {
		p.countFraming(seg, seg.size-sc.lastKeyEnd-endSize)
	}
}
