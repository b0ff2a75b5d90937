package kvrangedb

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/recovery"
	"github.com/kvrangedb/kvr/kvrangedb/internal/salvage"
)

// This file is the steps of an open that differ with Options.Salvage. Each goes on where the ordinary one would stop.
// What it cannot vouch for gives ErrCorrupt when it is read, and DB.Salvage looks for that in the records themselves.

// salvaged is what such an open passed over, and what it learnt.
type salvaged struct {
	salvage.Remains
	damage         []check.Damage
	commitsLeftOut int64
}

// report returns one that has only that damage.
func (s *salvaged) report() check.Report {
	return check.Report{Damage: append([]check.Damage(nil), s.damage...), CommitsLeftOut: s.commitsLeftOut}
}

// passOver notes damage that costs no key by itself.
func (s *salvaged) passOver(damage error) { s.damage = append(s.damage, check.Damage{Err: damage}) }

// loseCommits notes damage that has taken writes to unknown keys.
func (s *salvaged) loseCommits(damage error) {
	s.damage = append(s.damage, check.Damage{Err: damage, LostCommits: true})
}

// withWayOut adds to the error of an open what to do about it, if that is damage.
func (o *opening) withWayOut(err error) error {
	if !storeerr.IsDamage(err) || o.opts.Salvage {
		return err
	}
	return fmt.Errorf(`%w; to copy what is readable, run "kvrangedb check --salvage", or open it with Options.Salvage`, err)
}

// guessSuper stands in for a superblock that cause says is lost, if there are records that show a store. It guesses
// the layout that a new store would get. If that is wrong the index reads as damaged, and packs need no layout.
func (o *opening) guessSuper(cause error) error {
	if errors.Is(cause, ErrNoStore) {
		records, err := salvage.TakeInventory(o.dev, o.store)
		if err != nil {
			return err
		}
		if records.IsEmpty() {
			return cause
		}
		cause = record.ID{Kind: record.Super, Store: o.store}.Damaged("is missing")
	}
	o.super, o.salvaged.HomesUnknown = o.newSuper(), true
	o.salvaged.passOver(cause)
	return nil
}

// loadRemains is load.
func (o *opening) loadRemains() error {
	db, s := o.db, &o.salvaged
	for _, loss := range device.PassedOver(o.dev) {
		s.RecordsLost = true
		s.loseCommits(loss)
	}
	records, err := salvage.TakeInventory(db.dev, o.store)
	if err != nil {
		return err
	}
	s.Roots, err = salvage.FindRoots(db.dev, o.store, o.super.Layout.Span, records)
	if err != nil {
		return err
	}
	head, m := s.Roots.Head, s.Roots.Current()
	if err := o.checkOpenable(head, m); err != nil {
		return err
	}
	o.joinReading(record.Origin{Store: o.store, Epoch: head.LastEpoch + 1}, manifest.NewWriter(db.dev, head, o.super.Shared))
	loaded := catalog.Loaded{Head: head, Manifest: o.asOpened(head, m)}
	version, err := o.loadIndexRemains(&loaded)
	if err != nil {
		return err
	}
	replayed, err := o.newReplayer().Salvage(head, m, recovery.Salvage{
		PastGaps: o.opts.SalvagePastGaps, ListedEnd: records.LogEnd(head.ID.Epoch), HomesUnknown: s.HomesUnknown,
	})
	if err != nil {
		return err
	}
	for _, gap := range replayed.Gaps {
		s.loseCommits(gap)
	}
	s.commitsLeftOut = replayed.LeftOut
	return o.publish(loaded, version, replayed.Replayed)
}

// loadIndexRemains returns the index, and fills in its directory and the ledger if they can be read.
func (o *opening) loadIndexRemains(loaded *catalog.Loaded) (index.Version, error) {
	db, s := o.db, &o.salvaged
	if s.Roots.Damage != nil {
		s.passOver(s.Roots.Damage)
	}
	if s.Roots.Manifest == nil {
		return salvage.LostIndex(db.index.Empty(), s.Roots.Damage), nil
	}
	version, directory, err := db.index.Load(s.Roots.Manifest.Directory, index.LoadOptions{Salvage: true})
	switch {
	case storeerr.IsDamage(err):
		s.passOver(fmt.Errorf("the index's directory: %w", err))
		version = salvage.LostIndex(db.index.Empty(), err)
	case err != nil:
		return nil, err
	}
	if s.Roots.Outdated {
		s.OutdatedIndex = version
		return salvage.LostIndex(db.index.Empty(), s.Roots.Damage), nil
	}
	loaded.Directory = directory
	loaded.Ledger, err = ledger.Load(db.objects, loaded.Manifest.Ledger)
	if storeerr.IsDamage(err) {
		s.passOver(fmt.Errorf("the garbage ledger: %w", err))
		return version, nil
	}
	return version, err
}
