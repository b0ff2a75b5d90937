package segstore

import (
	"cmp"
	"errors"
	"fmt"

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
		if err := r.dir.withRoom(func() error { return r.mend(rep, last) }); err != nil {
			return fmt.Errorf("recovering %s: %w", r.dir.name, err)
		}
		repaired = repaired || rep.torn || !last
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
	if repaired || r.salvaged() {
		r.writeReceipt()
	}
	r.ring = make([]byte, r.tune.ring)
	if len(r.segments) == 0 || r.active().finished {
		r.startSegment(r.durable.number()+1, 0)
	} else {
		r.unsynced, r.tail = []*segment{r.active()}, int64(r.active().size)
	}
	if r.salvaged() {
		if err := r.checkpoint(); err != nil {
			return err
		}
	}
	return r.sweep()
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

// mend makes a segment durable as it was replayed, and finishes it unless it is the last, which it leaves open.
func (r *recovery) mend(rep repair, last bool) (err error) {
	seg := rep.seg
	f, err := r.openToMend(seg)
	if err != nil {
		return err
	}
	grows, needsEnd := last && !seg.finished, !last && !seg.finished
	defer func() {
		if err != nil || !grows {
			err = errors.Join(err, f.Close())
		}
	}()
	// The first mapping may show another file: a shared one, or the lower one of an overlay.
	if err := seg.mapFile(f, seg.size+endSize); err != nil {
		return err
	}
	if rep.torn || !last {
		if err := r.rewriteTail(f, rep, needsEnd); err != nil {
			return err
		}
		if err := f.Sync(); err != nil {
			return err
		}
	}
	if grows {
		return r.attach(seg, f)
	}
	if needsEnd {
		seg.size, seg.finished = seg.size+endSize, true
		seg.written.Store(int64(seg.size))
		r.space.total += endSize
	}
	r.dir.watch.expect(segmentName(seg.number), anyInode)
	return nil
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
func (r *recovery) rewriteTail(f vfs.File, rep repair, needsEnd bool) error {
	seg := rep.seg
	if err := f.Truncate(int64(seg.size)); err != nil {
		return err
	}
	if _, err := f.WriteAt(encodeSegmentHeader(r.seed, seg.number), 0); err != nil {
		return err
	}
	for _, part := range rep.records() {
		if err := copySpan(f, f, part); err != nil {
			return err
		}
		if err := r.verify(seg, part); err != nil {
			return err
		}
	}
	put := func(h header, offset int) error {
		_, err := f.WriteAt(h.encode(new(headBuffer), nil, r.seed, positionOf(seg.number, offset)), int64(offset))
		return err
	}
	for _, hole := range rep.holes {
		for hole.to-hole.from >= HeaderSize {
			filler := header{kind: kindFiller, valueLen: hole.to - hole.from - HeaderSize}
			if filler.valueLen > MaxValue {
				filler.valueLen = MaxValue / 2
			}
			if err := put(filler, hole.from); err != nil {
				return err
			}
			hole.from += filler.size()
		}
	}
	if needsEnd {
		return put(header{kind: kindEnd}, seg.size)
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
