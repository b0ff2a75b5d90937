package lsm

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// What all repairs share. Any one object of a layer can be had without reading it:
//
//	run list   from its second copy
//	block      from the run's parity and other blocks
//	view       from the selection, and the blocks of its section
//	filters    from the view and the same blocks
//	parity     from the blocks
//	selection  from the views
//
// The last two are stored apart, so that no sector takes one of them along with what it stands in for.

// read gets an object, in up to two tries: a read can fail, or be garbled on its way, with the stored bytes sound.
// The error is damage only if both say so.
func (x *Index) read(ref record.Ref) ([]byte, error) {
	data, first := x.Objects.Get(ref)
	if first == nil {
		return data, nil
	}
	data, second := x.Objects.Get(ref)
	if second == nil {
		return data, nil
	}
	return nil, unrepaired(first, second)
}

// unrepaired returns the error for an object that could not be read for cause, nor be had otherwise for obstacle.
// That is the cause, unless only a failure of the device stood in the way: callers give damaged entries up for good,
// and these may be readable a moment later.
func unrepaired(cause, obstacle error) error {
	if storeerr.IsDamage(cause) && !storeerr.IsDamage(obstacle) {
		return obstacle
	}
	return cause
}

// mend is told what a part of l that could not be read for cause has come out as, when it was made again. It reports
// whether that is the same. If not, only a new layer can put damage right: an object never changes, as others may be
// reading it, and it may be several records.
func (x *Index) mend(l *layer, p part, data []byte, cause error) (same bool) {
	if p.is(data) {
		x.restore(p.ref, data, cause)
		return true
	}
	x.Objects.NoteRepair(cause)
	if storeerr.IsDamage(cause) && !l.blemished.Swap(true) {
		x.Wake()
	}
	return false
}

// restore is told the bytes of an object that could not be read for cause. It stores them again if that is damage.
func (x *Index) restore(ref record.Ref, data []byte, cause error) {
	if storeerr.IsDamage(cause) {
		x.Objects.Restore(ref, data, cause)
	} else {
		x.Objects.NoteRepair(cause)
	}
}
