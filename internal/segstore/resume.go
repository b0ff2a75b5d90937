package segstore

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// repair is a segment that a writer must put in order before it relies on it.
type repair struct {
	seg      *segment
	unsynced span   // from the first to the last record that is not known to be durable
	holes    []span // past the durable position
	torn     bool   // it has bytes past those known to be durable, or lacks some before
}

// records returns the parts of unsynced that lie between the holes.
func (rep repair) records() (parts []span) {
	from := rep.unsynced.from
	for _, hole := range rep.holes {
		parts, from = append(parts, span{from, hole.from}), hole.to
	}
	return append(parts, span{from, rep.unsynced.to})
}

// resume makes durable all that was read, and readies the store for writing. After a clean close it writes nothing.
func (r *recovery) resume() error {
	if err := r.takeDirectory(); err != nil {
		return err
	}
	repaired := false
	for _, rep := range r.repairs {
		last := rep.seg == r.active()
		if err := r.mendOrLeave(rep, last); err != nil {
			return fmt.Errorf("recovering %s: %w", r.dir.name, err)
		}
		repaired = repaired || rep.torn || rep.seg.finished
	}
	// The last writer may have been killed after it made or renamed a file, such as the manifest that was just read.
	if len(r.contents) > 0 {
		if err := r.dir.files.Sync(); err != nil {
			return err
		}
	}
	if repaired {
		r.durable = r.active().end()
	}
	if r.staleManifest {
		if err := r.writeManifest(nil); err != nil {
			return err
		}
	}
	// A receipt that is missing or behind is made good too, since it alone names the last records a second time.
	if len(r.segments) > 0 && r.durable == r.active().end() && (repaired || r.salvaged() || r.receiptLags()) {
		r.writeReceipt(r.encodeReceipt())
	}
	r.ring, r.ringLimit, r.resumed = make([]byte, r.tune.firstRing()), math.MaxInt64, true
	if len(r.segments) == 0 || r.active().finished {
		r.startSegment(r.durable.number()+1, 0)
	} else {
		r.unsynced, r.tail = []*segment{r.active()}, int64(r.active().size)
		r.runway = runway{lastFlush: r.tail, lastDrain: r.tail}
	}
	// Only a salvage depends on the checkpoint.
	if r.needsCheckpoint || r.salvaged() {
		if err := r.checkpoint(); err != nil && r.salvaged() {
			return err
		}
	}
	return r.sweep()
}

func (r *recovery) receiptLags() bool {
	return r.receipt.durable != r.durable || r.receipt.unlisted == nil && !r.active().finished
}

// takeDirectory completes the lock. For a new store it also finds out now, and not at the first flush, whether the
// file system will do.
func (r *recovery) takeDirectory() error {
	if err := r.dir.claim(); err != nil {
		return err
	}
	if err := r.dir.expectSame(receiptName); err != nil || len(r.contents) > 0 {
		return err
	}
	probe, err := r.dir.receipt.Map(pageSize)
	if err != nil {
		return err
	}
	probe.Unmap()
	// Whoever made the directory may not have synced it.
	return r.dir.files.SyncPath()
}

// mendOrLeave mends a segment. If that would take writing to a page that cannot be read, and the file is whole as it is,
// the segment ends there and the manifest gets its last roster.
func (r *recovery) mendOrLeave(rep repair, last bool) error {
	seg := rep.seg
	if rep.torn || guard(seg.data, func() { _ = valueSum(seg.data[seg.size-1 : seg.size]) }) {
		err := r.dir.withRoom(func() error { return r.mend(rep, last) })
		if rep.torn || !errors.Is(err, errUnsharing) || !errors.Is(err, syscall.EIO) {
			return err
		}
	}
	seg.lastRoster = new(r.findUnlisted(seg).upTo(seg.size))
	seg.finished, r.staleManifest = true, true
	return nil
}

// mend makes a segment durable as it was replayed. It leaves the last open if that can grow, and finishes any other.
func (r *recovery) mend(rep repair, last bool) (err error) {
	seg := rep.seg
	f, err := r.openToMend(seg)
	if err != nil {
		return err
	}
	defer func() {
		if seg.openFile() == nil {
			err = errors.Join(err, f.Close())
		}
	}()
	// The first mapping may show another file: a shared one, or the lower one of an overlay.
	if err := seg.mapFile(f, seg.size); err != nil {
		return err
	}
	if rep.torn {
		if err := r.rewriteTail(f, rep); err != nil {
			return err
		}
	}
	var ending []byte
	if !seg.finished {
		r.unlisted = r.findUnlisted(seg)
		if !last || r.isOutdated(seg) || len(r.unlisted.entries) > r.tune.maxUnlisted() {
			ending = r.ending(seg, r.unlisted)
		}
	}
	if ending != nil {
		if _, err := f.WriteAt(ending, int64(seg.size)); err != nil {
			return err
		}
	}
	if rep.torn || ending != nil {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	if !seg.finished && ending == nil {
		return r.attach(seg, f)
	}
	if ending != nil {
		if err := seg.mapFile(f, seg.size+len(ending)); err != nil {
			return err
		}
		r.finish(seg, ending)
		seg.written.Store(int64(seg.size))
	}
	r.dir.watch.expect(segmentName(seg.number), anyInode)
	return nil
}

// maxUnlisted is the most records that wait for a roster in a log that no crash has torn.
func (t tuning) maxUnlisted() int {
	return t.rosterEntries + (t.sector+len(headBuffer{}))/recordSize(1) + 1
}

// findUnlisted returns the records at the end of an unfinished segment that no roster in it names. It starts from the
// receipt's roster if it can, which spares it reading the segment.
func (r *recovery) findUnlisted(seg *segment) roster {
	if r.isOutdated(seg) {
		return roster{span: span{from: seg.size}}
	}
	unlisted := roster{span: span{segmentHeaderSize, segmentHeaderSize}}
	if known := r.receipt.unlisted; known != nil && r.receipt.durable.number() == seg.number && known.to <= seg.size {
		unlisted = roster{known.span, slices.Clone(known.entries)}
	}
	at := unlisted.to
	for sc := r.scan(seg, at, seg.size, math.MaxInt); sc.next(); at = sc.readTo {
		if sc.offset > at {
			unlisted.dropUpTo(sc.offset) // a roster must not claim to know what a gap held
		}
		if listed, ok := sc.roster(); ok {
			unlisted.dropUpTo(listed.to)
		} else if sc.header.keyLen > 0 {
			unlisted.add(sc.hash(), sc.offset, sc.header)
		}
	}
	if at < seg.size {
		unlisted.dropUpTo(seg.size)
	}
	return unlisted
}

// openToMend returns a file that this directory shares with no other.
func (r *recovery) openToMend(seg *segment) (vfs.File, error) {
	name := segmentName(seg.number)
	if r.lengths[seg.index] == 0 {
		return r.dir.create(name)
	}
	info, err := r.dir.stat(name)
	if err == nil && info.Links > 1 {
		err = r.dir.unshare(name, info.Size)
	}
	if err != nil {
		return nil, err
	}
	return r.dir.files.Open(name, true)
}

// rewriteTail writes every byte that is not known to be durable: the records again, and fillers over the holes.
// If an earlier sync failed, the records may be nowhere but in pages that the kernel takes to be clean.
func (r *recovery) rewriteTail(f vfs.File, rep repair) error {
	seg := rep.seg
	if err := f.Truncate(int64(seg.size)); err != nil {
		return err
	}
	if r.durable <= positionOf(seg.number, segmentHeaderSize) || r.lengths[seg.index] < segmentHeaderSize {
		if _, err := f.WriteAt(encodeSegmentHeader(r.versionOf(seg), r.seed, seg.number), 0); err != nil {
			return err
		}
	}
	for _, part := range rep.records() {
		if err := copySpan(f, f, part); err != nil {
			return err
		}
		if err := r.verify(seg, part); err != nil {
			return err
		}
	}
	// A filler's zeros erase what is in the hole, which would otherwise be found if its header were damaged.
	for _, hole := range rep.holes {
		for hole.to-hole.from >= HeaderSize {
			size := hole.to - hole.from
			if size > MaxValue {
				size = MaxValue / 2
			}
			if _, err := f.WriteAt(r.filler(positionOf(seg.number, hole.from), size, fillerOverHole), int64(hole.from)); err != nil {
				return err
			}
			hole.from += size
		}
	}
	return nil
}

var errTailChanged = errors.New("records that an earlier sync failed to write have just left the cache (open it again)")

// verify checks that records which were replayed are still whole. The kernel was free to drop them until they were
// written again.
func (r *recovery) verify(seg *segment, part span) error {
	if part.from >= part.to {
		return nil
	}
	sc := r.scan(seg, part.from, part.to, part.from)
	for sc.next() {
		// The scanner notes the gaps.
	}
	if len(sc.gaps) > 0 || sc.readTo != part.to {
		return cmp.Or(r.failure(sc), errTailChanged)
	}
	return nil
}

// sweep removes what a crash left behind.
func (r *recovery) sweep() error {
	kept := map[uint32]bool{}
	for _, seg := range r.segments {
		kept[seg.number] = true
	}
	var reclaimed []string
	for _, number := range r.files {
		if !kept[number] {
			reclaimed = append(reclaimed, segmentName(number))
		}
	}
	for _, name := range append(reclaimed, r.leftovers...) {
		if err := r.dir.discard(name, false); err != nil {
			return err
		}
	}
	r.dir.layBallast()
	return nil
}
