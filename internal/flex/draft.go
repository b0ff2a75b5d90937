package flex

import (
	"bytes"
	"sync"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

// draft is a space as a Tx has changed it so far, with what staging will need.
type draft struct {
	size    int64
	index   *index // nil in the small form
	changed bool
	staged  bool
	err     error
	written int  // bytes of data taken in
	cut     bool // whether splice has removed any
	wiped   bool // no stored record of the space is to stay

	// The small form.
	small    []byte // the data, which a hole follows up to size
	hasSmall bool   // whether it has been read

	// The large form.
	fresh          [][]byte // the newest records of index, borrowed or in arena
	log            []byte
	sweep          flextree.Sweep
	mustCheckpoint bool
	arena          []byte // copies of short writes
	run            Range  // the last run.Len bytes of arena: a write that is not in the tree yet, and may still grow

	stager  stager
	scratch []byte
	live    spans
}

var drafts = sync.Pool{New: func() any { return new(draft) }}

func takeDraft(s *Space) *draft {
	d := drafts.Get().(*draft)
	d.size, d.index = s.size, s.index
	d.sweep.Budget = s.engine.tuning.sweepNodes
	return d
}

// release pools the draft's memory, unless an unusual Tx has made it large.
func (d *draft) release() {
	if cap(d.arena) > 4<<20 || cap(d.sweep.Freed) > 1<<16 {
		return
	}
	clear(d.fresh)
	*d = draft{
		small: d.small[:0], fresh: d.fresh[:0], log: d.log[:0], arena: d.arena[:0], scratch: d.scratch, live: d.live,
		sweep: flextree.Sweep{Freed: d.sweep.Freed[:0]}, stager: stager{key: d.stager.key},
	}
	drafts.Put(d)
}

// becomeSmall forgets everything but the first n bytes of small.
func (d *draft) becomeSmall(n int) {
	clear(d.fresh)
	d.fresh, d.log, d.run = d.fresh[:0], d.log[:0], Range{}
	d.sweep.Freed = d.sweep.Freed[:0]
	d.index, d.size = nil, int64(n)
	d.small, d.hasSmall = d.small[:n], true
	d.changed, d.wiped = true, true
}

// resizeSmall sets the length of small, keeping its contents. Added bytes are not zeroed.
func (d *draft) resizeSmall(n int) {
	if d.small == nil {
		d.small = make([]byte, 0, SmallSize)
	}
	d.small = d.small[:n]
}

func (tx *Tx) loadSmall() error {
	if tx.hasSmall || tx.size == 0 {
		tx.hasSmall = true
		return nil
	}
	buf := takeBuffer()
	defer buf.release()
	data, err := tx.space.readSmall(buf)
	if err != nil {
		return err
	}
	tx.resizeSmall(len(data))
	copy(tx.small, data)
	tx.hasSmall = true
	return nil
}

// spliceSmall is splice from the small form to the small form.
func (tx *Tx) spliceSmall(off, cut int64, p []byte, hole int64) error {
	if cut == tx.size {
		tx.small, tx.hasSmall = tx.small[:0], true // nothing survives, so there is nothing to read
	}
	if err := tx.loadSmall(); err != nil {
		return err
	}
	tx.changed = true
	added := len(p) + int(hole)
	tx.size += int64(added) - cut
	start, held := int(off), len(tx.small)
	tail := tx.small[min(int(off+cut), held):]
	if len(p) == 0 && len(tail) == 0 {
		tx.small = tx.small[:min(start, held)]
		return nil
	}
	tx.resizeSmall(start + added + len(tail))
	copy(tx.small[start+added:], tail)
	clear(tx.small[min(start, held):start])
	clear(tx.small[start+copy(tx.small[start:], p) : start+added])
	return nil
}

// promote turns the small form into the large one.
func (tx *Tx) promote() error {
	if err := tx.loadSmall(); err != nil {
		return err
	}
	tx.index = newIndex(flextree.New(tx.space.treeConfig()), flextree.FirstRecord)
	tx.changed, tx.mustCheckpoint = true, true
	held := int64(len(tx.small))
	tx.arena, tx.run = append(tx.arena, tx.small...), Range{0, held}
	if held == tx.size && held < RecordSize {
		return nil // an append may continue the run
	}
	if err := tx.endRun(); err != nil {
		return err
	}
	return tx.edit(edit{off: held, extent: flextree.Extent{Len: tx.size - held}})
}

// demote turns the large form into the small one, leaving out cut bytes at off.
func (tx *Tx) demote(off, cut int64) error {
	if err := tx.endRun(); err != nil {
		return err
	}
	buf := takeBuffer()
	defer buf.release()
	tx.resizeSmall(int(tx.size - cut))
	if _, err := tx.space.readLarge(tx.index, tx.small[:off], 0, buf, tx.fresh); err != nil {
		return err
	}
	if _, err := tx.space.readLarge(tx.index, tx.small[off:], off+cut, buf, tx.fresh); err != nil {
		return err
	}
	tx.becomeSmall(len(tx.small))
	tx.small = bytes.TrimRight(tx.small, "\x00")
	return nil
}

// writeLarge overwrites or appends. Records end at multiples of RecordSize, so that aligned reads take whole ones.
func (tx *Tx) writeLarge(p []byte, off int64) error {
	tx.changed = true
	tx.size = max(tx.size, off+int64(len(p)))
	if off != tx.run.Off+tx.run.Len {
		if err := tx.endRun(); err != nil {
			return err
		}
	}
	for len(p) > 0 {
		n := min(int64(len(p)), RecordSize-off%RecordSize)
		var err error
		if n == RecordSize {
			err = tx.overwrite(off, p[:n])
		} else {
			tx.arena = append(tx.arena, p[:n]...)
			tx.run = Range{off - tx.run.Len, tx.run.Len + n}
			if (off+n)%RecordSize == 0 {
				err = tx.endRun()
			}
		}
		if err != nil {
			return err
		}
		p, off = p[n:], off+n
	}
	return nil
}

// endRun makes the run a record.
func (tx *Tx) endRun() error {
	run := tx.run
	if tx.run = (Range{}); run.Len == 0 {
		return nil
	}
	return tx.overwrite(run.Off, tx.arena[len(tx.arena)-int(run.Len):])
}

func (tx *Tx) overwrite(off int64, data []byte) error {
	return tx.addData(off, min(int64(len(data)), tx.index.tree.Size()-off), data)
}

// addData replaces cut bytes at off by data, which fits one record.
func (tx *Tx) addData(off, cut int64, data []byte) error {
	for len(data) > 0 {
		var extent flextree.Extent
		if start, end := tx.space.engine.findZeros(data, off); start == 0 {
			extent.Len = int64(end)
		} else {
			tx.fresh = append(tx.fresh, data[:start])
			extent.Len, extent.Address = int64(start), flextree.Address{Record: tx.index.nextRecord, RecordLen: uint32(start)}
		}
		if err := tx.edit(edit{off, cut, extent}); err != nil {
			return err
		}
		off, cut, data = off+extent.Len, 0, data[extent.Len:]
	}
	return nil
}

// fullSweepFactor raises the budget of a cut on a full device. Detaching would need a checkpoint, which may not fit
// the reserve, while deletes always do.
const fullSweepFactor = 64

func (tx *Tx) edit(e edit) error {
	if engine := tx.space.engine; len(tx.log) == 0 && e.cut > 0 && !e.extent.HasRecord() && engine.nearlyFull() {
		tx.sweep.Budget = max(tx.sweep.Budget, fullSweepFactor*engine.tuning.sweepNodes)
	}
	tx.changed = true
	tx.log = e.appendTo(tx.log)
	return tx.index.apply(e, &tx.sweep)
}
