package flex

import (
	"cmp"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

const (
	// minTrimSaving keeps tiny records from being rewritten for a few bytes.
	minTrimSaving = 256
	// maxTrimBytes keeps the trims of one batch well inside the store's limit.
	maxTrimBytes = 32 << 20
)

// Stage adds the changes to b, once, and returns the sizes that they lead to. After an error, discard b.
func (tx *Tx) Stage(b kv.Batch) (Summary, error) {
	if err := tx.prepare(0, 0); err != nil {
		return Summary{}, err
	}
	tx.stager.space, tx.stager.batch = tx.space, b
	summary, err := tx.stage()
	tx.staged = err == nil
	return summary, tx.fail(err)
}

func (tx *Tx) stage() (Summary, error) {
	w, before := &tx.stager, tx.space.size
	if tx.wiped && (before > SmallSize || before == UnknownSize) {
		w.deleteKinds(kindHead, kindEnd)
		w.setQueued(false)
	} else if tx.changed && tx.size == 0 && before != 0 {
		w.delete(headName)
	}
	if tx.cut && tx.written == 0 && tx.size > 0 {
		w.useReserve() // a change that only removes should work on a full device
	}

	if tx.index == nil {
		if err := tx.loadSmall(); err != nil {
			return Summary{}, err
		}
		if tx.changed && tx.size > 0 {
			tx.small = tx.space.engine.withoutLastZeros(tx.small)
			tx.scratch = appendSmallHead(tx.scratch[:0], tx.size, tx.small)
			w.put(headName, tx.scratch)
		}
		return Summary{tx.size, int64(len(tx.small))}, nil
	}
	if tx.changed {
		if err := tx.stageLarge(); err != nil {
			return Summary{}, err
		}
	}
	return Summary{tx.size, tx.index.tree.Mapped()}, nil
}

func (tx *Tx) stageLarge() error {
	if err := tx.endRun(); err != nil {
		return err
	}
	w, x, engine := &tx.stager, tx.index, tx.space.engine
	// To fit the reserve of a full device, put off what can wait: trims and checkpoints.
	frugal := len(tx.fresh) == 0 && engine.nearlyFull()
	if err := tx.stageFreed(frugal); err != nil {
		return err
	}
	for i, data := range tx.fresh {
		if data != nil {
			w.put(name{kindData, x.nextRecord - uint64(len(tx.fresh)-i)}, data)
		}
	}
	if tx.sweep.Detached {
		w.setQueued(x.tree.HasDetached())
	}
	if tx.mustCheckpoint || tx.sweep.Detached || (!frugal && x.checkpointDue(engine.tuning, len(tx.log))) {
		tx.scratch = x.checkpoint(w, tx.scratch)
	} else {
		x.appendLog(w, tx.log)
	}
	return nil
}

// stageFreed gives back the room of the extents that have left the tree.
func (tx *Tx) stageFreed(frugal bool) error {
	freed := tx.sweep.Freed
	if len(freed) == 0 {
		return nil
	}
	slices.SortFunc(freed, func(a, b flextree.Extent) int { return cmp.Compare(a.Record, b.Record) })
	r := releaser{tx: tx, buf: takeBuffer()}
	defer r.buf.release()
	if !frugal {
		r.trimBudget = maxTrimBytes
	}
	for len(freed) > 0 {
		n := 1
		for n < len(freed) && freed[n].Record == freed[0].Record {
			n++
		}
		// Damage must not stop an overwrite or a cut. The record then stays, until a repair.
		if err := r.release(freed[:n]); err != nil && !errors.Is(err, device.ErrCorrupt) {
			return err
		}
		freed = freed[n:]
	}
	return nil
}

type releaser struct {
	tx         *Tx
	buf        *buffer
	trimBudget int
}

// release takes dead parts out of their one record. It deletes the record when none of it is live, and trims it when
// that halves it. So a record is less than twice its live bytes, and trims copy no more than has died.
func (r *releaser) release(dead []flextree.Extent) error {
	tx, w := r.tx, &r.tx.stager
	record, recordLen := dead[0].Record, dead[0].RecordLen
	var fresh *[]byte
	if age := tx.index.nextRecord - record; age >= 1 && age <= uint64(len(tx.fresh)) {
		fresh = &tx.fresh[uint64(len(tx.fresh))-age]
	}

	u, hadUsage := usage{int(recordLen), append(tx.live[:0], span{0, recordLen})}, false
	if fresh == nil && !dead[0].IsWholeRecord() {
		stored, err := r.buf.get(tx.space, name{kindUsage, record})
		if hadUsage = err == nil; hadUsage {
			u, err = decodeUsage(stored, recordLen, tx.live[:0])
		}
		if err != nil && !errors.Is(err, device.ErrNotFound) {
			return err
		}
	}
	for _, e := range dead {
		var ok bool
		if u.live, ok = u.live.remove(spanOf(e)); !ok {
			return corruptf("bytes of data record %d died twice", record)
		}
	}
	tx.live = u.live

	switch {
	case len(u.live) > 0:
		if err := r.trim(record, recordLen, &u, fresh); err != nil {
			return err
		}
		tx.scratch = u.appendTo(tx.scratch[:0])
		w.put(name{kindUsage, record}, tx.scratch)
	case fresh != nil:
		*fresh = nil
	default:
		w.delete(name{kindData, record})
		if hadUsage {
			w.delete(name{kindUsage, record})
		}
	}
	return nil
}

// trim rewrites a record with only its live spans, if that is worthwhile and the record can be read.
func (r *releaser) trim(record uint64, recordLen uint32, u *usage, fresh *[]byte) (err error) {
	tx := r.tx
	tx.scratch = u.live.appendTo(tx.scratch[:0])
	size := len(tx.scratch) + u.live.total()
	if 2*size > u.storedLen || u.storedLen-size < minTrimSaving || size > r.trimBudget {
		return nil
	}
	var stored []byte
	if fresh != nil {
		stored = *fresh
	} else {
		stored, err = r.buf.get(tx.space, name{kindData, record})
	}
	if err == nil {
		tx.scratch, err = appendTrimmed(tx.scratch[:0], stored, recordLen, u.live)
	}
	if unreadable(err) {
		return nil
	}
	if err != nil {
		return err
	}
	if fresh != nil {
		*fresh = nil
	}
	tx.stager.put(name{kindData, record}, tx.scratch)
	u.storedLen = size
	r.trimBudget -= size
	return nil
}

// unreadable reports whether err, from reading a record that should be there, means damage.
func unreadable(err error) bool {
	return errors.Is(err, device.ErrCorrupt) || errors.Is(err, device.ErrNotFound)
}
