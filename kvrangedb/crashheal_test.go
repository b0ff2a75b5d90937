package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// harm is lasting damage, from when it is done until the store is healed of it. Nil is none.
type harm struct {
	// originals has what each damaged record held.
	originals image
	// atRisk is the values that may be unreadable, for as long as their keys have them.
	atRisk contents
	// inLog is set for a record of the log that the index lacked. An open may then fail, and name it.
	inLog bool
	// beyondRepair is set if an index block is gone along with its parity. All that the store held is then at risk,
	// even that a key was absent, and any scan may fail.
	beyondRepair bool
	livesLeft    int
}

// mayLose reports whether a reader that should find want may be unable to read one of keys.
func (h *harm) mayLose(want contents, keys ...[]byte) bool {
	return h != nil && slices.ContainsFunc(keys, func(key []byte) bool {
		value, present := want[string(key)]
		old, wasPresent := h.atRisk[string(key)]
		return value == old && present == wasPresent && (present || h.beyondRepair)
	})
}

func (h *harm) stopsScans() bool { return h != nil && h.beyondRepair }

func (h *harm) isNamedBy(err error) bool {
	if h == nil || !errors.Is(err, ErrCorrupt) {
		return false
	}
	return slices.ContainsFunc(slices.Collect(maps.Keys(h.originals)), func(id record.ID) bool { return namesRecord(err.Error(), id) })
}

func (h *harm) stopsOpen(err error) bool { return h.isNamedBy(err) && h.inLog }

// explains reports whether the checker is right to find d. Now is what the store should hold.
func (h *harm) explains(d Damage, now contents) bool {
	if d.Key != nil {
		return h.mayLose(now, d.Key)
	}
	return h.stopsScans() || h.stopsOpen(d.Err)
}

func (h *harm) String() string {
	if h == nil {
		return "no damage"
	}
	return fmt.Sprintf("damage to %v (in the log: %v, beyond repair: %v)",
		slices.SortedFunc(maps.Keys(h.originals), record.ID.Compare), h.inLog, h.beyondRepair)
}

// heal checks the open store, and overwrites or deletes what is lost. The store must then be sound.
func (s *simulation) heal() error {
	ctx := context.Background()
	report, err := s.db.Check(ctx, nil)
	if err != nil {
		return err
	}
	if err := s.judgeReport(report, s.model.all()); err != nil {
		return err
	}
	_, lost, err := s.readAroundHarm(s.db)
	if err != nil {
		return err
	}
	var cures []modelWrite
	for _, key := range lost {
		cures = append(cures, s.drawCure(key))
	}
	if err := s.cure(cures); err != nil {
		return err
	}
	if s.harm.beyondRepair {
		s.reach.countIf(lostToAnIndexBlock, len(lost) > 0)
		if err := s.deleteDamagedRanges(); err != nil {
			return err
		}
	} else {
		s.reach.add(lostValues, uint64(len(lost)))
	}
	s.harm = nil
	return errors.Join(s.solo.sync(), s.verifyRecovered(true))
}

func (s *simulation) drawCure(key []byte) modelWrite {
	switch n := s.IntN(3); {
	case n == 0 && !s.bounded():
		return modelWrite{put: true, key: key, value: s.Value()}
	case n == 1:
		return modelWrite{ranged: true, key: key, value: append(bytes.Clone(key), 0)}
	}
	return modelWrite{key: key}
}

// cure commits writes. Their keys must be readable at once, and after a compaction.
func (s *simulation) cure(writes []modelWrite) error {
	verify := func() (err error) {
		for _, w := range writes {
			if len(w.key) > 0 {
				err = errors.Join(err, s.model.ofKeys(w.key).agrees(s.db, w.key))
			}
		}
		return err
	}
	for _, w := range writes {
		if err := s.solo.apply([]modelWrite{w}); err != nil {
			return err
		}
	}
	compact := func() error { return s.db.Compact(context.Background()) }
	return errors.Join(verify(), s.try(compact), verify())
}

// deleteDamagedRanges takes away the gaps that the checker names, which no scan can cross.
func (s *simulation) deleteDamagedRanges() error {
	report, err := s.db.Check(context.Background(), nil)
	if err != nil {
		return err
	}
	var deletes []modelWrite
	for _, d := range report.Damage {
		if d.Range != nil {
			deletes = append(deletes, modelWrite{ranged: true, key: d.Range.Start, value: d.Range.End})
		}
	}
	return s.cure(deletes)
}

// readAroundHarm reads all of r. For a key that damage has cost, it takes what the key had when that was done: the
// model will reject this if the key has been written since.
func (s *simulation) readAroundHarm(r Reader) (found contents, lost [][]byte, err error) {
	if !s.harm.stopsScans() {
		return readTagged(r, s.harm)
	}
	found = contents{}
	for _, key := range s.model.possibleKeys() {
		value, err := r.Get(key)
		if errors.Is(err, ErrCorrupt) {
			maps.Copy(found, s.harm.atRisk.ofKeys(key))
			lost = append(lost, key)
		} else if err == nil {
			found[string(key)] = string(value)
		} else if !errors.Is(err, ErrNotFound) {
			return nil, nil, err
		}
	}
	return found, lost, nil
}
