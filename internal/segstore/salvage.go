package segstore

import (
	"errors"
	"slices"
	"syscall"
)

// PassedOver implements device.Salvager.
func (s *Store) PassedOver() []error { return slices.Clone(s.passedOver) }

// passOver returns a loss, if there is one, unless the user accepts losses.
func (r *recovery) passOver(loss error) error {
	if loss == nil || !r.opts.Salvage {
		return loss
	}
	r.passedOver = append(r.passedOver, loss)
	return nil
}

func (r *recovery) salvaged() bool { return len(r.passedOver) > 0 }

// givesUp reports whether err is a failed read that is to count as damage.
func (r *recovery) givesUp(err error) bool { return r.opts.Salvage && errors.Is(err, syscall.EIO) }

// loss describes flushed records whose keys are unknown.
func (r *recovery) loss(seg *segment, offset int) error {
	advice := " (restore a backup, or open sim:DIR?salvage to accept that those keys go back to an earlier state)"
	if r.opts.Salvage {
		advice = ""
	}
	if r.lengths[seg.index] == 0 {
		return r.dir.damage("%s is missing or empty, and nothing tells which keys it held%s", segmentName(seg.number), advice)
	}
	return r.dir.damage("%s has lost flushed records at offset %d, and nothing tells which keys they held%s",
		segmentName(seg.number), offset, advice)
}

// endsBefore reports whether the files hold nothing from a position on, nor the bytes just before it.
func (r *recovery) endsBefore(p position) bool {
	return !slices.ContainsFunc(r.segments, func(seg *segment) bool {
		length := r.lengths[seg.index]
		return length > 0 && positionOf(seg.number, length) >= p
	})
}
