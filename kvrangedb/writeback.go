package kvrangedb

// Write-back puts right the homes of Stale entries: it brings a value home, or deletes a home that is out of date.
// It acts only on entries of the durable index, and only where no reader can still be led to the old home.
// The manifest that records the result flushes the homes first, and the packed copies are freed only after it.

import (
	"bytes"
	"errors"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// attempt is the circumstances in which a partition was written back. Trying again is of use once they change.
type attempt struct {
	changed, oldestReader uint64
	// A partition that has taken in its neighbour has the same start, and more to do.
	end string
}

// writeBack takes one step of write-back.
func (db *DB) writeBack(g goal) (did bool, err error) {
	w, s := &db.work, db.current.Load()
	// A home of a log that is not flushed yet would look older than it is.
	if len(w.closedLogs) > 0 {
		return false, nil
	}
	var due []lsm.Backlog
	for b := range s.index.Backlogs() {
		if b.Stale*g.staleShare >= b.Keys || g.staleShare == 0 {
			due = append(due, b)
		}
	}
	if len(due) == 0 {
		return false, nil
	}
	if err := db.settle(); err != nil {
		return false, err
	}
	entries, finished, err := db.staleEntries(s, due)
	if err == nil && len(entries) > 0 {
		did, err = db.settleHomes(s, entries)
	}
	if err == nil {
		w.writtenBack = finished
	}
	return did, err
}

// staleEntries picks a step's worth of entries, and returns the partitions that will then have nothing left to try.
func (db *DB) staleEntries(s *state, due []lsm.Backlog) (entries []lsm.Entry, finished map[string]attempt, err error) {
	// A reader may leave while its tables are read here, so none may be recycled.
	db.forgetSpentTable()
	readers := db.oldReaders()
	finished = map[string]attempt{}
	budget := db.sizes.step
	var scanner lsm.Scanner
	for _, b := range due {
		behind := slices.DeleteFunc(slices.Clone(readers), func(r *state) bool { return r.index.Number() >= b.Changed })
		now := attempt{b.Changed, math.MaxUint64, string(b.End)}
		for _, r := range behind {
			now.oldestReader = min(now.oldestReader, r.index.Number())
		}
		if last, ok := db.work.writtenBack[string(b.Start)]; budget > 0 && (!ok || last != now) {
			release := s.index.Hold(b.Start)
			scanner.Open(s.index, b.Range, nil)
			for e := scanner.Seek(b.Start, lsm.Forward); e != nil && b.Contains(e.Key) && budget > 0; e = scanner.Step() {
				if e.Flags&lsm.Stale != 0 && !slices.ContainsFunc(behind, func(r *state) bool { return r.mayReadHome(e.Key) }) {
					entries = append(entries, *e)
					budget -= int64(locate(e).Length) + int64(len(e.Key)) + 64
				}
			}
			release()
			if err := scanner.Err(); err != nil && !isDamage(err) {
				return nil, nil, err
			}
		}
		if budget > 0 {
			finished[string(b.Start)] = now
		}
	}
	return entries, finished, nil
}

// mayReadHome reports whether a reader of s can be led to key's home.
func (s *state) mayReadHome(key []byte) bool {
	var e lsm.Entry
	hash := memtable.Hash(key)
	for _, t := range s.tables {
		if t.View().Get(hash, key, &e) {
			return true
		}
	}
	found, _ := s.index.Get(key, &e, nil)
	return !found || e.Flags&lsm.Direct != 0
}

func (db *DB) settleHomes(s *state, entries []lsm.Entry) (bool, error) {
	// On a full device, values stay packed rather than be held twice for a while.
	mayWrite := !db.tight()
	queue := record.NewQueue(db.dev)
	for i := range entries {
		queue.Go(func() error { return db.settleHome(s, &entries[i], mayWrite) })
	}
	if err := queue.Wait(); err != nil {
		return false, err
	}
	entries = slices.DeleteFunc(entries, func(e lsm.Entry) bool { return e.Flags&lsm.Stale != 0 })
	if len(entries) == 0 {
		return false, nil
	}
	err := db.changeIndex(func(c *change) error {
		for i := range entries {
			// The old entry is dropped, and its length with it, so a value that stays packed is counted again.
			if l := locate(&entries[i]); entries[i].Flags&lsm.Direct != 0 {
				c.homeBytes += int64(l.Length)
			} else if l.Length > 0 {
				c.liveBytes = append(c.liveBytes, liveChange{l.ID, int64(l.Length)})
			}
		}
		return c.Settle(entries)
	})
	if err == nil {
		db.meters.writtenBack.Add(uint64(len(entries)))
	}
	return err == nil, err
}

// settleHome puts the home of e right, and makes e what the index should then have. It leaves e Stale if the home
// belongs to a newer commit.
func (db *DB) settleHome(s *state, e *lsm.Entry, mayWrite bool) error {
	id, l := db.homeID(e.Key), locate(e)
	home, stamp, err := db.readHome(id)
	absent := errors.Is(err, ErrNotFound)
	foreign := err == nil && !bytes.Equal(home.Key, e.Key)
	switch {
	case isDamage(err):
		// It may have been a newer commit's. Were it overwritten, that commit would read as this older value.
		mayWrite = false
	case err != nil && !absent:
		return id.Needed(err)
	case !foreign && stamp.Epoch == db.epoch && stamp.Ticket > s.lastTicket:
		return nil
	}
	db.values.forgetHome(id)
	if l.Away && mayWrite && !foreign {
		switch err := db.bringHome(s, e, id, absent); {
		case err == nil:
			e.Flags, e.Payload = lsm.Direct, pack.AppendHomePayload(nil, int(l.Length), l.tag)
			return nil
		case errors.Is(err, device.ErrExists):
			return nil
		case !isDamage(err) && !errors.Is(err, ErrNoSpace):
			return err
		}
	}
	if !absent && !foreign {
		if err := db.dev.Delete(id.Key()); err != nil {
			return err
		}
	}
	if e.Flags &^= lsm.Stale; l.Away {
		l.Away = false
		e.Payload = l.AppendPayload(nil, l.tag)
	}
	return nil
}

func (db *DB) bringHome(s *state, e *lsm.Entry, id record.ID, absent bool) error {
	var f fetcher
	f.begin(db, s)
	f.cache = nil
	f.add(e)
	if f.run(); f.wants[0].err != nil {
		return f.wants[0].err
	}
	home := pack.AppendHome(nil, id, pack.Stamp{}, &f.wants[0].entry)
	if absent {
		// A commit may be creating it at this moment.
		return db.dev.Create(id.Key(), home)
	}
	return db.dev.Store(id.Key(), home)
}
