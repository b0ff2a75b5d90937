package segstore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// This file keeps a store apart from its copies.
//
// An old copy that is restored over a newer store overwrites every file that says how far the log goes, and leaves
// the newer segments, which then look like writes that a crash cut short. So the store also keeps a milestone: an
// empty file whose name says which segment the receipt has durably reached. An old copy has no file of that name to
// overwrite it with, and a receipt that is behind a milestone gives the mixture away.
//
// A copy made with hard links shares its files with the store. Only the receipt and the end of the log are ever changed
// in place, so a writer first gives the directory its own copies of those.

const milestonePrefix = "simkv.reached-"

func milestoneName(segment uint32) string { return fmt.Sprintf("%s%08x", milestonePrefix, segment) }

func parseMilestoneName(name string) (segment uint32, ok bool) {
	n, err := strconv.ParseUint(strings.TrimPrefix(name, milestonePrefix), 16, 32)
	return uint32(n), err == nil && n > 0 && name == milestoneName(uint32(n))
}

// advanceMilestone follows a receipt that was just written. It needs flushMu. A milestone may lag, so it is not synced.
func (s *Store) advanceMilestone() error {
	reached := s.durable.number()
	if reached <= max(s.milestone, 1) { // no copy ends before the first segment
		return nil
	}
	if err := s.dir.syncReceipt(); err != nil {
		return err
	}
	err := fs.ErrNotExist
	if s.milestone > 0 {
		err = s.dir.files.Rename(milestoneName(s.milestone), milestoneName(reached))
	}
	if errors.Is(err, fs.ErrNotExist) {
		var f vfs.File
		if f, err = s.dir.create(milestoneName(reached)); err == nil {
			err = f.Close()
		}
	}
	if err == nil {
		s.milestone = reached
	}
	return err
}

// findMixture looks for files that are newer than the receipt can be. A receipt of 0 is missing or damaged.
func (r *recovery) findMixture(receipt position, cp saved) error {
	if receipt == 0 {
		return nil
	}
	if receipt.number() < r.milestone {
		return r.mixture("%s is older than %s", receiptName, milestoneName(r.milestone))
	}
	// The receipt may lag behind a checkpoint, but the log may not.
	for _, seg := range r.segments {
		if receipt < cp.end && positionOf(seg.number, r.lengths[seg.index]) == receipt && seg.number == cp.end.number() {
			return r.mixture("%s and %s are older than %s", receiptName, segmentName(seg.number), checkpointName)
		}
	}
	return nil
}

func (r *recovery) mixture(format string, args ...any) error {
	return r.dir.damage("%s, as when a copy is restored over a store (restore it into an empty directory)",
		fmt.Sprintf(format, args...))
}

// unshare replaces a file that has other names with a copy.
func (d *directory) unshare(name string, size int64) error {
	shared, err := d.files.Open(name, false)
	if err != nil {
		return err
	}
	defer shared.Close()
	own, err := d.install(name, func(f vfs.File) error { return copyFile(f, shared, size) })
	if err != nil {
		return fmt.Errorf("%s: %w: %w", d.path(name), errUnsharing, err)
	}
	return own.Close()
}

var errUnsharing = errors.New("it has other hard links, and copying it failed")

func copyFile(to, from vfs.File, size int64) error { return copySpan(to, from, span{0, int(size)}) }

// copySpan writes bytes at the offsets that they were read from.
func copySpan(to io.WriterAt, from io.ReaderAt, s span) error {
	const step = 2 << 20 // as large as a window, for the same reason
	buf := make([]byte, max(0, min(step, s.to-s.from)))
	for at := s.from; at < s.to; at += step {
		b := buf[:min(step, s.to-at)]
		if _, err := from.ReadAt(b, int64(at)); err != nil {
			return err
		}
		if _, err := to.WriteAt(b, int64(at)); err != nil {
			return err
		}
	}
	return nil
}
