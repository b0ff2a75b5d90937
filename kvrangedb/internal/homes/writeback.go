package homes

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Write-back puts right the homes of Stale entries: it brings a value home, or deletes a home that is out of date.
// It acts only on entries of the durable index, and only where no reader can still be led to the old home.
// The manifest that records the result flushes the homes first, and the packed copies are freed only after it.

// WriteBackConfig is what write-back is made with.
type WriteBackConfig struct {
	Catalog *catalog.Catalog
	Values  *values.Source
	States  *readstate.States
	Sizes   *sizing.Current
	Epoch   uint32
	// Tight reports whether the device is nearly full.
	Tight func() bool
}

// WriteBack is that job. But for Count, its methods run in the catalog's lane for jobs.
type WriteBack struct {
	config WriteBackConfig
	count  atomic.Uint64
	// The partitions in which it has done all that it could, by their first key.
	finished map[string]attempt
}

// attempt is the circumstances in which a partition was written back. Trying again is of use once they change.
type attempt struct {
	changed, oldestReader uint64
	// A partition that has taken in its neighbour has the same start, and more to do.
	end string
}

// NewWriteBack returns the job.
func NewWriteBack(config WriteBackConfig) *WriteBack { return &WriteBack{config: config} }

// Count returns how many homes were put right.
func (w *WriteBack) Count() uint64 { return w.count.Load() }

// AnyStale makes Step write back every partition that has a Stale entry.
const AnyStale = 0

// Step takes one step, in the partitions where at least one key in staleShare is Stale.
func (w *WriteBack) Step(staleShare int) (did bool, err error) {
	cat := w.config.Catalog
	// A pick would wait for a flush.
	if len(dueIn(w.config.States.Current(), staleShare)) == 0 {
		return false, nil
	}
	pick := cat.Pick()
	defer pick.Release()
	if err := cat.Persist(); err != nil {
		return false, err
	}
	entries, finished, err := w.choose(pick.State.Index, dueIn(pick.State, staleShare))
	if err == nil && len(entries) > 0 {
		did, err = w.putRight(pick, entries)
	}
	if errors.Is(err, index.ErrNewDamage) {
		return true, nil // the entries stay Stale, as after a crash, until the index is rid of the damage
	}
	if err == nil {
		w.finished = finished
	}
	return did, err
}

func dueIn(state *readstate.State, staleShare int) (due []index.Backlog) {
	// A home of an earlier epoch's log that is not flushed yet would look older than it is.
	if slices.ContainsFunc(state.Immutable(), (*logtable.Table).IsRecovered) {
		return nil
	}
	for b := range state.Index.Backlogs() {
		if staleShare == AnyStale || b.Stale*staleShare >= b.Keys {
			due = append(due, b)
		}
	}
	return due
}

// entryCost is what an entry takes of a step, besides its key and value.
const entryCost = 64

// choose returns a step's worth of entries, and the partitions that will then have nothing left to try.
func (w *WriteBack) choose(version index.Version, due []index.Backlog) (entries []index.Entry, finished map[string]attempt, err error) {
	readers, release := w.config.States.PinOldReaders()
	defer release()
	finished = map[string]attempt{}
	budget := w.config.Sizes.Load().Step
	for _, b := range due {
		behind := slices.DeleteFunc(slices.Clone(readers), func(r *readstate.State) bool { return r.Index.Number() >= b.Changed })
		now := attempt{b.Changed, math.MaxUint64, string(b.End)}
		for _, r := range behind {
			now.oldestReader = min(now.oldestReader, r.Index.Number())
		}
		if w.finished[string(b.Start)] != now {
			err := eachStale(version, b.Range, func(e *index.Entry) bool {
				if !slices.ContainsFunc(behind, func(r *readstate.State) bool { return needsHome(r, e) }) {
					entries = append(entries, *e)
					budget -= values.Weigh(e) + int64(len(e.Key)) + entryCost
				}
				return budget > 0
			})
			if err != nil {
				return nil, nil, err
			}
		}
		if budget <= 0 {
			break
		}
		finished[string(b.Start)] = now
	}
	return entries, finished, nil
}

// eachStale visits the Stale entries of a partition, until visit returns false.
func eachStale(version index.Version, partition index.Range, visit func(*index.Entry) bool) error {
	release := version.Hold(partition.Start)
	defer release()
	return index.EachReadable(version, partition, func(e *index.Entry) bool { return e.Flags&index.Stale == 0 || visit(e) })
}

// needsHome reports whether a reader of a state could tell if the home of stale were put right.
func needsHome(state *readstate.State, stale *index.Entry) bool {
	var e index.Entry
	hash := memtable.Hash(stale.Key)
	for i := range state.Tables {
		if table := state.Visible(i); table.Get(hash, stale.Key, &e) {
			return true
		}
	}
	found, err := state.Index.Get(stale.Key, &e, nil)
	if found {
		return e.Flags&index.Direct != 0
	}
	// It may ask the home for a key that it does not have. So the home may go, but not get a value.
	return err != nil || values.Locate(stale).Away
}

func (w *WriteBack) putRight(pick *catalog.Pick, entries []index.Entry) (did bool, err error) {
	// On a full device, values stay packed rather than be held twice for a while.
	mayWrite := !w.config.Tight()
	queue := record.NewQueue(w.config.Values.Device)
	for i := range entries {
		queue.Go(func() error { return w.putHomeRight(pick, &entries[i], mayWrite) })
	}
	if err := queue.Wait(); err != nil {
		return false, err
	}
	entries = slices.DeleteFunc(entries, func(e index.Entry) bool { return e.Flags&index.Stale != 0 })
	if len(entries) == 0 {
		return false, nil
	}
	err = pick.Apply(func(c *catalog.Change) error {
		// The old entries are dropped, and their lengths with them, so even a value that stays packed is counted again.
		for i := range entries {
			c.CountAdded(&entries[i])
		}
		return c.ReplaceStale(entries)
	})
	if err != nil {
		return false, err
	}
	w.count.Add(uint64(len(entries)))
	return true, nil
}

// putHomeRight puts the home of e right, and makes e what the index should then have. It leaves e Stale if the home
// belongs to a newer commit.
func (w *WriteBack) putHomeRight(pick *catalog.Pick, e *index.Entry, mayWrite bool) error {
	source := w.config.Values
	id, l := source.HomeID(e.Key), values.Locate(e)
	home, stamp, err := source.ReadHome(id)
	absent := errors.Is(err, device.ErrNotFound)
	foreign := err == nil && !bytes.Equal(home.Key, e.Key)
	switch {
	case storeerr.IsDamage(err):
		// It may have been a newer commit's. Were it overwritten, that commit would read as this older value.
		mayWrite = false
	case err != nil && !absent:
		return id.Needed(err)
	case !foreign && stamp.Epoch == w.config.Epoch && stamp.Ticket > pick.State.LastTicket:
		return nil
	}
	source.Cache.ForgetHome(id)
	if l.Away && mayWrite && !foreign {
		switch err := w.bringHome(pick, e, id, absent); {
		case err == nil:
			l.Place, e.Flags = pack.AtHome, 0
			l.Put(e, nil)
			return nil
		case errors.Is(err, device.ErrExists):
			return nil
		case !storeerr.IsDamage(err) && !errors.Is(err, device.ErrNoSpace):
			return err
		}
	}
	if !absent && !foreign {
		if err := source.Device.Delete(id.Key()); err != nil {
			return err
		}
	}
	e.Flags &^= index.Stale
	if l.Away {
		l.Away = false
		l.Put(e, nil)
	}
	return nil
}

func (w *WriteBack) bringHome(pick *catalog.Pick, e *index.Entry, id record.ID, absent bool) error {
	var f values.Fetcher
	f.Open(w.config.Values, pick.State, values.Options{Uncached: true, AsStored: true})
	f.Add(e)
	f.Run()
	v := f.Value(0)
	if v.Err != nil {
		return v.Err
	}
	stamp := pack.WrittenBack(w.config.Epoch, pick.LogStart)
	dev, home := w.config.Values.Device, pack.AppendHome(nil, id, stamp, &v.Entry)
	if absent {
		// A commit may be creating it at this moment.
		return dev.Create(id.Key(), home)
	}
	return dev.Store(id.Key(), home)
}
