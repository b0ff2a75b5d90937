package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// doHarm damages the open store, which is sound. On a full device it may do nothing.
func (s *simulation) doHarm() error {
	// The store should have a log, an index of many layers, and garbage that waits to be deleted.
	a := s.newActor(role{write: 8, maintain: 1})
	for range s.IntN(oneOf(s.Gen, 1, 60)) {
		if err := a.act(); err != nil {
			return err
		}
	}
	beyondRepair := s.IntN(4) == 0 && !s.bounded()
	if beyondRepair {
		s.db.commits.Rotate()
		if _, err := s.db.scheduler.Round(scheduler.Busy); err != nil {
			return err
		}
	}
	// Only a later record shows that the one before it was durable, so the very last is spared.
	err := a.sync()
	candidates, listErr := s.records()
	synced := s.model.count()
	if err := errors.Join(err, listErr, a.apply([]modelWrite{{key: s.Key()}}), a.sync()); err != nil {
		return err
	}
	if s.model.count() == synced || s.model.durable <= synced {
		return nil
	}
	s.harm = &harm{originals: image{}, livesLeft: 1 + s.IntN(3)}
	if beyondRepair {
		return s.harmAnIndexBlock()
	}
	return s.harmOneOf(oneOf(s.Gen, candidates...))
}

// damageWeights is how much more often than the roots the other kinds of record are damaged.
var damageWeights = map[record.Kind]int{record.Object: 4, record.Object.Copy(): 3, record.Log: 6, record.Cold: 3, record.Home: 4}

// records returns those of the store by kind, and each kind that it has as often as its weight says.
func (s *simulation) records() (byKind [][]record.ID, err error) {
	for original := record.Super; original <= record.Dictionary; original++ {
		for _, kind := range []record.Kind{original, original.Copy()} {
			var ids []record.ID
			err = errors.Join(err, s.rig.dev.List(record.Prefix(kind, s.db.origin.Store), func(key []byte) error {
				id, _ := record.ParseKey(key)
				ids = append(ids, id)
				return nil
			}))
			slices.SortFunc(ids, record.ID.Compare)
			for i := 0; i < max(1, damageWeights[kind]) && len(ids) > 0; i++ {
				byKind = append(byKind, ids)
			}
		}
	}
	return byKind, err
}

func (s *simulation) harmOneOf(ids []record.ID) (err error) {
	victim := oneOf(s.Gen, ids...)
	// The newest manifest, hint and log record are those that an open needs.
	if s.IntN(2) == 0 {
		victim = ids[len(ids)-1]
	}
	s.harm.atRisk, err = s.valuesIn(victim)
	if err != nil {
		return err
	}
	head, m, err := manifest.Newest(s.db.dev, s.db.objects, s.db.origin.Store)
	if err != nil {
		return err
	}
	inClosedLog := slices.ContainsFunc(m.Closed, func(log manifest.ClosedLog) bool { return log.Contains(victim) })
	s.harm.inLog = inClosedLog || victim.Kind == record.Log && victim.Epoch == head.ID.Epoch && victim.Number >= m.LogStart
	return s.spoil(victim)
}

// valuesIn returns the values that lie in a record, wholly or in part.
func (s *simulation) valuesIn(id record.ID) (contents, error) {
	snapshot, err := s.db.NewSnapshot()
	if err != nil {
		return nil, err
	}
	defer snapshot.Close()
	held := contents{}
	visit := func(e *index.Entry, value []byte) error {
		l := values.Locate(e)
		lies := record.Extent{First: l.ID, Count: uint32(s.db.super.Layout.Records(l.Length))}
		if e.Flags&index.Direct != 0 {
			lies = record.Extent{First: s.db.values.HomeID(e.Key), Count: 1}
		}
		if lies.Contains(id) {
			held[string(e.Key)] = string(value)
		}
		return nil
	}
	return held, check.Walk(context.Background(), &snapshot.at, new(check.Report), check.Visitor{Visit: visit})
}

// harmAnIndexBlock spoils a block, and then all that a scan reads in order to repair it. It leaves the store killed.
func (s *simulation) harmAnIndexBlock() error {
	s.harm.beyondRepair, s.harm.atRisk, s.lostEntries = true, s.model.all(), true
	if err := s.crash(); err != nil {
		return err
	}
	blocks, err := s.readByAScan()
	if err != nil || len(blocks) == 0 {
		return err
	}
	if err := s.spoil(oneOf(s.Gen, blocks...)); err != nil {
		return err
	}
	withRepair, err := s.readByAScan()
	for _, id := range withRepair {
		if err == nil && id.Kind.IsCopy() && !slices.Contains(blocks, id) {
			err = s.spoil(id)
		}
	}
	return err
}

// readByAScan returns the records that a scan of all keys reads, in a read-only store with no cache.
func (s *simulation) readByAScan() (read []record.ID, err error) {
	opts := s.opts
	opts.ReadOnly, opts.IndexCacheSize = true, -1
	db, err := s.open(opts)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	it, err := db.NewIter(&IterOptions{KeysOnly: true})
	if err != nil {
		return nil, err
	}
	read = s.rig.evidence.recordsReadBy(func() {
		for it.Next() {
		}
	})
	return read, it.Close()
}

// spoil changes or removes a record, behind the store's back.
func (s *simulation) spoil(id record.ID) error {
	dev := id.On(s.rig.dev)
	value, err := dev.Retrieve(id.Key(), nil)
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	s.harm.originals[id], s.everDamaged = bytes.Clone(value), append(s.everDamaged, id)
	switch s.IntN(4) {
	case 0:
		value[s.IntN(len(value))] ^= 1 << s.IntN(8)
	case 1:
		value = value[:s.IntN(len(value))]
	case 2:
		clear(value)
	default:
		value = nil
	}
	// A full directory has no room even for a shorter record.
	if value == nil || errors.Is(dev.Store(id.Key(), value), ErrNoSpace) {
		err = dev.Delete(id.Key())
	}
	damaged, counted := damageTo[id.Kind.Original()]
	s.reach.countIf(damaged, counted)
	s.reach.countIf(damageToCopies, id.Kind.IsCopy())
	return errors.Join(err, s.rig.dev.Flush())
}

// undoHarm puts the records back, after an open has reported them.
func (s *simulation) undoHarm() (err error) {
	for id, value := range s.harm.originals {
		err = errors.Join(err, id.On(s.rig.dev).Store(id.Key(), value))
	}
	s.harm = nil
	return errors.Join(err, s.rig.dev.Flush())
}
