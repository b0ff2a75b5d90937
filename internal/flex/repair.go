package flex

import (
	"context"
	"maps"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

// repairChanges is how many faults one batch of a repair mends.
const repairChanges = 4096

// Repair is Check, and then drops leaked records and turns damaged ranges into holes, in batches of its own.
// If log records are lost, the space goes back to what it was before them. An interrupted repair can be run again.
func (s *Space) Repair(ctx context.Context) (Report, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	v, err := s.survey(ctx)
	if err != nil || len(v.Problems) == 0 {
		return v.Report, err
	}
	report, b := v.Report, s.engine.store.NewBatch()
	s.index = nil
	if err := s.repairContents(v, b); err != nil {
		return report, err
	}
	// Only now is it known which records are still in use.
	if v, err = s.survey(ctx); err != nil {
		return report, err
	}
	report.Summary = v.Summary
	return report, s.repairAccounts(v, b)
}

// updateLocked is Update for a caller that holds mu.
func (s *Space) updateLocked(b kv.Batch, change func(*Tx) error) error {
	return (&Tx{space: s, draft: takeDraft(s)}).update(b, change)
}

// repairContents makes all of the space readable. It frees no data record.
func (s *Space) repairContents(v *survey, b kv.Batch) error {
	if v.headLost {
		expected := s.size
		s.size = UnknownSize // so that whatever is there goes
		err := s.updateLocked(b, func(tx *Tx) error {
			tx.becomeSmall(0)
			return tx.Truncate(v.Summary.Size)
		})
		if err != nil {
			s.size = expected
		}
		return err
	}
	if v.index == nil {
		s.setState(v.Summary.Size, nil)
		return nil
	}

	// Leaked records go first, so that no stale log record or usage can meet a number that is used again.
	if err := s.deleteKeys(v.leaked, b); err != nil {
		return err
	}
	s.setState(v.Summary.Size, v.index)
	v.index.nextRecord = max(v.index.nextRecord, v.lastRecord+1)
	v.index.tree.ForgetDetached()
	for holes, first := v.unreadable, true; first || len(holes) > 0; first = false {
		some := holes[:min(len(holes), repairChanges)]
		holes = holes[len(some):]
		err := s.updateLocked(b, func(tx *Tx) error {
			tx.changed, tx.sweep.Detached, tx.sweep.Budget = true, true, math.MaxInt
			for _, r := range some {
				if err := tx.edit(edit{r.Off, r.Len, flextree.Extent{Len: r.Len}}); err != nil {
					return err
				}
			}
			tx.sweep.Freed = tx.sweep.Freed[:0]
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// repairAccounts deletes leaked records and rewrites wrong usages.
func (s *Space) repairAccounts(v *survey, b kv.Batch) error {
	if err := s.deleteKeys(v.leaked, b); err != nil {
		return err
	}
	w := stager{space: s, batch: b}
	return applyEach(s.engine.store, b, slices.Sorted(maps.Keys(v.wrongUsages)), func(record uint64) {
		if want := v.wrongUsages[record]; want != nil {
			w.put(name{kindUsage, record}, want)
		} else {
			w.delete(name{kindUsage, record})
		}
	})
}

// deleteKeys goes backwards. A lost log record then outlasts those after it, and keeps them from being replayed
// on top of newer ones.
func (s *Space) deleteKeys(keys [][]byte, b kv.Batch) error {
	slices.Reverse(keys)
	return applyEach(s.engine.store, b, keys, b.Delete)
}

// applyEach applies what stage adds to b for each item, in batches of repairChanges items.
func applyEach[T any](store kv.Store, b kv.Batch, items []T, stage func(T)) error {
	for some := range slices.Chunk(items, repairChanges) {
		b.Reset()
		for _, item := range some {
			stage(item)
		}
		if err := store.Apply(b); err != nil {
			return err
		}
	}
	return nil
}
