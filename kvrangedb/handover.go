package kvrangedb

// A split, a merge and a checkpoint each change two stores at once. The store that runs it opens the other, and then
//
//  1. writes a manifest that names the handover as undecided, and the other store as a relative;
//  2. gives the other store a manifest that is pending on the handover;
//  3. writes the manifest that commits it;
//  4. gives the other store a manifest that is pending no more, and forgets the handover.
//
// A new epoch aborts a handover that it finds undecided, and finishes step 4.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// Split moves the keys from key on into a new store on the same device, which [Options.Name] then opens, with a
// writer of its own. Each refuses to get or write the other's keys, with ErrKeyRange. No value is copied: the two share their
// records until neither needs them. The index of the keys that move is read once.
//
// Split, Merge and Checkpoint are for shared stores, and each is atomic over a crash. One that fails on a device
// error may still take effect: [DB.Family] tells.
func (db *DB) Split(ctx context.Context, key []byte, name string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	key = slices.Clone(key)
	return db.handOver(ctx, name, mustBeNew, func(child *DB) error {
		f := &db.work.family
		whole, moved := db.work.keys(), lsm.Range{Start: key, End: f.End}
		if !whole.Contains(key) || bytes.Equal(key, f.Start) {
			return fmt.Errorf("%w: splitting at %q would leave one side no keys", ErrKeyRange, key)
		}
		db.setBounds(lsm.Range{Start: f.Start, End: key})
		return db.commitHandover(child, moved, true, func() error { return child.adopt(db, moved) }, func() error {
			shares, err := db.sharesOf(moved)
			if err == nil {
				err = db.changeIndex(func(c *change) error { return c.Replace(moved, nil) })
			}
			if err != nil {
				return err
			}
			for _, share := range shares {
				s, _ := db.work.ledger.Find(share.First)
				db.work.ledger.SetStored(s.First, s.Stored-share.Stored)
			}
			f.End = key
			return nil
		})
	})
}

// Checkpoint makes a read-only store on the same device that holds what this one does now, and copies nothing.
// [Options.Name] and [Options.ReadOnly] open it. It keeps its records until [DB.DropCheckpoint].
func (db *DB) Checkpoint(ctx context.Context, name string) error {
	return db.handOver(ctx, name, mustBeNew, func(child *DB) error {
		all := db.work.keys()
		child.work.family.Frozen = true
		return db.commitHandover(child, all, true, func() error { return child.adopt(db, all) }, func() error { return nil })
	})
}

// Merge takes over the keys of the named store, whose range must adjoin this one's, and which must have no writer.
// That store then no longer exists. No value is copied.
func (db *DB) Merge(ctx context.Context, name string) error {
	return db.handOver(ctx, name, mustExist, func(other *DB) error {
		f, theirs := &db.work.family, other.work.family
		taken, both := other.work.keys(), db.work.keys()
		switch {
		case theirs.Frozen:
			return fmt.Errorf("%w: %q is a checkpoint", ErrReadOnly, name)
		case f.End != nil && bytes.Equal(f.End, theirs.Start):
			both.End = theirs.End
		case f.Start != nil && bytes.Equal(f.Start, theirs.End):
			both.Start = theirs.Start
		default:
			return fmt.Errorf("%w: the keys of %q do not adjoin this store's", ErrKeyRange, name)
		}
		// Both stores may have given up a stretch that superseded entries still name, and the other may bring it back.
		// A range delete from before this store's last split must also be spent before it has those keys again.
		if err := errors.Join(db.foldAll(), other.foldAll()); err != nil {
			return err
		}
		other.dropDeadStretches()
		return db.commitHandover(other, taken, false, func() error { return nil }, func() error {
			if err := db.adopt(other, taken); err != nil {
				return err
			}
			f.Start, f.End = both.Start, both.End
			return nil
		})
	})
}

func (db *DB) foldAll() error {
	db.current.Load().index.ForgetDamage()
	db.sealActive()
	_, err := db.flushSealed(goal{})
	for more := true; more && err == nil; {
		more, err = db.compactIndex(goal{urge: lsm.FoldAll})
	}
	return err
}

// DropCheckpoint deletes a checkpoint, and the records that it alone had.
func (db *DB) DropCheckpoint(ctx context.Context, name string) error {
	return db.handOver(ctx, name, mustExist, func(other *DB) error {
		if !other.work.family.Frozen {
			return fmt.Errorf("%w: %q is not a checkpoint", ErrOptions, name)
		}
		if err := other.changeIndex(func(c *change) error { return c.Replace(lsm.Range{}, nil) }); err != nil {
			return err
		}
		other.dropDeadStretches()
		other.work.family.Retired = true
		return other.settle()
	})
}

// handOver opens the named store, which must be new or else exist, and runs change with both stores to itself.
func (db *DB) handOver(ctx context.Context, name string, expect expectation, change func(other *DB) error) error {
	if err := errors.Join(db.writable(), ctx.Err()); err != nil {
		return err
	}
	switch {
	case !db.super.Shared:
		return fmt.Errorf("%w: the store is not a shared one; dump it, and load it into one that is", ErrOptions)
	case manifest.StoreNumber(name) == db.store:
		return fmt.Errorf("%w: the name %q is this store's, or too like it", ErrOptions, name)
	}
	return db.maintain(func() error {
		if err := db.finishHandover(); err != nil {
			return err
		}
		if h := db.work.family.Handover; h.Outcome != manifest.NoHandover {
			return fmt.Errorf("%w: the last split or merge is waiting for store %q", ErrLocked, h.Other)
		}
		other, err := db.openRelative(name, expect)
		if err != nil {
			return fmt.Errorf("store %q: %w", name, err)
		}
		if err = other.sweep(); err == nil {
			err = change(other)
		}
		h := &db.work.family.Handover
		if h.Outcome == manifest.Undecided {
			h.Outcome, db.work.dirty = manifest.Aborted, true
		}
		// Keys that a merge adds take no write until it is durable: a crash could still give them back.
		if h.Outcome != manifest.Committed {
			db.setBounds(db.work.keys())
		}
		return errors.Join(err, other.Close(), db.finishHandover())
	})
}

// expectation is what a relative must be, to be opened.
type expectation uint8

const (
	mustExist expectation = iota
	mustBeNew
	// isPending is a store that waits on this one's handover. The lease of the epoch that made it so was this
	// store's, and is ignored.
	isPending
)

// openRelative opens another store of the device for writing, with no background work.
func (db *DB) openRelative(name string, expect expectation) (*DB, error) {
	opts := db.opts
	opts.Name, opts.MustExist, opts.Shared = name, expect == mustExist, true
	opts.IndexCacheSize, opts.ValueCacheSize = -1, -1
	opts.manual, opts.partial, opts.opener, opts.mustBeNew, opts.ownLease = true, false, db, expect == mustBeNew, 0
	if expect == isPending {
		opts.ownLease = db.work.family.Handover.Epoch
	}
	if err := checkName(name); err != nil {
		return nil, err
	}
	return open(db.dev, opts, func() error { return nil })
}

// commitHandover hands over the keys of r. Prepare changes the other store, and commit this one.
func (db *DB) commitHandover(other *DB, r lsm.Range, born bool, prepare, commit func() error) error {
	giver := other
	if born {
		giver = db
	}
	giver.sealActive()
	if _, err := giver.flushSealed(goal{}); err != nil {
		return err
	}
	if err := giver.changeIndex(func(c *change) error { return c.cutAround(r) }); err != nil {
		return err
	}
	giver.work.family.Private = manifest.Horizon{
		Epoch: giver.epoch, Log: giver.work.logStart, Cold: giver.work.coldEnd.Number, Object: giver.objects.Next().Number,
	}
	f, theirs := &db.work.family, &other.work.family
	f.Relate(other.store)
	f.Handover = manifest.Handover{Outcome: manifest.Undecided, Other: other.opts.Name, Epoch: other.epoch}
	if err := db.writeManifest(false); err != nil {
		return err
	}
	if err := prepare(); err != nil {
		return err
	}
	theirs.Relate(db.store)
	theirs.Pending = manifest.Pending{Epoch: other.epoch, Born: born, Decider: db.opts.Name}
	if born {
		theirs.Start, theirs.End, theirs.Retired = r.Start, r.End, false
	}
	if err := other.writeManifest(false); err != nil {
		return err
	}
	if err := commit(); err != nil {
		return err
	}
	f.Handover.Outcome, db.work.dirty = manifest.Committed, true
	return db.writeManifest(false)
}

func (c *change) cutAround(r lsm.Range) error {
	if err := c.Cut(r.Start); err != nil || r.End == nil {
		return err
	}
	return c.Cut(r.End)
}

// sharesOf returns the stretches that the keys of r have values in, each with those keys' share of it.
func (db *DB) sharesOf(r lsm.Range) (shares []ledger.Stretch, err error) {
	live := map[record.ID]int64{}
	err = db.current.Load().index.Entries(r, func(e *lsm.Entry) {
		l := locate(e)
		if s, ok := db.work.ledger.Find(l.ID); ok {
			live[s.First] += int64(l.Length)
		}
	})
	for s := range db.work.ledger.All() {
		if n := live[s.First]; n > 0 {
			shares = append(shares, ledger.Stretch{Extent: s.Extent, Stored: int64(float64(s.Stored) * float64(n) / float64(s.Live)), Live: n})
		}
	}
	return shares, err
}

// adopt gives this store the partitions that from has for r, where it has no keys of its own.
func (db *DB) adopt(from *DB, r lsm.Range) error {
	shares, err := from.sharesOf(r)
	if err != nil {
		return err
	}
	err = db.changeIndex(func(c *change) error {
		if err := c.cutAround(r); err != nil {
			return err
		}
		c.stretches = shares
		return c.Replace(r, from.current.Load().index)
	})
	if err == nil {
		db.work.family.Adoptions++
	}
	return err
}

// finishHandover makes the outcome of the last handover durable in both stores, and forgets it.
func (db *DB) finishHandover() error {
	w := &db.work
	h := w.family.Handover
	if h.Outcome == manifest.NoHandover {
		return nil
	}
	if w.dirty {
		if err := db.writeManifest(false); err != nil {
			return err
		}
	}
	db.setBounds(w.keys())
	pending, err := manifest.IsPending(db.dev, db.objects, manifest.StoreNumber(h.Other), h.Epoch)
	if pending {
		// Opening applies the outcome.
		var other *DB
		if other, err = db.openRelative(h.Other, isPending); errors.Is(err, ErrLocked) {
			return nil // someone else is doing that, and a later round will see it done
		} else if err == nil {
			err = errors.Join(other.sweep(), other.Close())
		}
	}
	if err != nil {
		return fmt.Errorf("finish the handover with store %q: %w", h.Other, err)
	}
	w.family.Handover, w.dirty = manifest.Handover{}, true
	return db.settle()
}

// awaitDecision has an undecided handover aborted, by opening the store that runs it. That fails if it is alive.
func (db *DB) awaitDecision(p manifest.Pending) error {
	decider, err := db.openRelative(p.Decider, mustExist)
	if err != nil {
		return fmt.Errorf("store %q is splitting or merging with this one: %w", p.Decider, err)
	}
	return decider.Close()
}

func (db *DB) setBounds(bounds lsm.Range) {
	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	db.publish(func(s *state) { s.bounds = bounds })
}

// keys returns the keys that the next manifest will give the store.
func (w *work) keys() lsm.Range { return lsm.Range{Start: w.family.Start, End: w.family.End} }
