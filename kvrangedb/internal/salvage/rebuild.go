package salvage

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Remains is what an open for salvage learnt of a store. The zero value is that of any other open.
type Remains struct {
	Roots Roots
	// OutdatedIndex is the index of Roots, if they are outdated and it can be read.
	OutdatedIndex index.Version
	// HomesUnknown is set if the superblock is lost, and with it the hash that leads from a key to its home.
	HomesUnknown bool
	// RecordsLost is set if the device has lost writes and cannot say which, as when a directory lacks a segment.
	// It may then have back the values that those writes replaced or moved.
	RecordsLost bool
}

// Config is a damaged store, and the copy that is being made of it.
type Config struct {
	Remains
	Values  *values.Source
	Catalog *catalog.Catalog
	// From is the moment that is copied.
	From *readstate.Moment
	To   Destination
	// Report is what has been copied, and what could not be.
	Report   *check.Report
	Progress check.Progress
}

type rebuilder struct {
	Config
	ctx     context.Context
	ends    manifest.EpochEnds
	witness witness

	lost             ranges
	notes            notes
	tickets          ticketBook
	withRangeDeletes Inventory
	// buf holds the value that was read last.
	buf []byte
}

func newRebuilder(ctx context.Context, config Config) *rebuilder {
	r := &rebuilder{Config: config, ctx: ctx, ends: config.From.State().Ends}
	r.notes = notes{to: r.To, uncommitted: map[string]candidate{}}
	r.witness = witness{config.OutdatedIndex, &r.Roots}
	if r.Roots.Outdated && r.Roots.Manifest != nil {
		r.ends = r.Roots.Manifest.Ends
	}
	return r
}

// CopyHomes copies the keys that the index has at their homes, for a store that cannot find a home from its key.
func CopyHomes(ctx context.Context, config Config) error {
	r := newRebuilder(ctx, config)
	err := r.eachHome(func(_ record.ID, home *pack.Entry, stamp pack.Stamp) error {
		var e index.Entry
		found, err := r.ask(home.Key, &e)
		if storeerr.IsDamage(err) {
			return nil // Rebuild sees to it
		}
		if err != nil || !found || e.Flags&index.Direct == 0 || r.ends.LostHome(stamp) {
			return err
		}
		value, err := r.Values.Compressor.Plain(home)
		if storeerr.IsDamage(err) {
			return nil // the walk reports it
		} else if err != nil {
			return err
		}
		r.To.Put(home.Key, value, home.Tag, homes.Hot)
		return commitIfFull(r.To)
	})
	return errors.Join(err, r.To.Commit())
}

// Rebuild fills in the ranges of the copy that a walk of the index could not, and brings the report up to date.
// It reads every pack and home once. Its memory does not grow with the keys: see notes.
func Rebuild(ctx context.Context, config Config) error {
	r := newRebuilder(ctx, config)
	var faults []*check.Damage
	for i := range r.Report.Damage {
		if keys, ok := r.keysOf(&r.Report.Damage[i]); ok {
			r.lost, faults = append(r.lost, keys), append(faults, &r.Report.Damage[i])
			r.Report.Count = r.Report.Minus(r.Report.Damage[i].Readable)
		}
	}
	if len(r.lost) == 0 {
		return nil
	}
	if err := r.empty(); err != nil {
		return err
	}
	if err := r.gather(); err != nil {
		return err
	}
	for i, keys := range r.lost {
		before := r.Report.Unsure
		if err := rewrite(r.To, keys, r.resolve); err != nil {
			return err
		}
		faults[i].Unsure = r.Report.Unsure - before
	}
	if r.Progress != nil {
		r.Progress(r.Report.Keys, r.Report.Keys)
	}
	return nil
}

// keysOf returns the keys that are worth looking for because of a fault. Where the index says that a key's value is
// one that is damaged, any other is known to be wrong, unless the index may point at a copy that never arrived.
func (r *rebuilder) keysOf(d *check.Damage) (keys index.Range, ok bool) {
	switch {
	case d.Range != nil:
		keys = d.Range.Intersect(r.From.State().Bounds)
		return keys, !keys.Empty()
	case d.Key != nil && r.RecordsLost:
		return index.Range{Start: d.Key, End: append(slices.Clip(d.Key), 0)}, true
	}
	return keys, false
}

// empty makes room for the notes. What the copy had in their place is found again.
func (r *rebuilder) empty() error {
	for _, keys := range r.lost {
		err := rewrite(r.To, keys, func(key, _ []byte) error {
			r.To.Delete(key)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ask asks the log and the index for key's live entry. Damage to one part of the index often leaves the answer in another.
func (r *rebuilder) ask(key []byte, e *index.Entry) (found bool, err error) {
	found = r.From.InTables(key, e)
	if !found {
		found, err = r.From.State().Index.Get(key, e, new(index.Tally))
	}
	return found && e.Flags&index.Deleted == 0, err
}

// resolve replaces a key's note with its value, or with nothing.
func (r *rebuilder) resolve(key, note []byte) error {
	best, err := parseCandidate(note)
	if err != nil {
		return err
	}
	v, err := r.choose(key, best)
	if err == nil && v != nil {
		v.Value, err = r.Values.Compressor.Plain(&v.Entry)
	}
	if err != nil && !storeerr.IsDamage(err) {
		return err
	}
	if err != nil || v == nil {
		r.To.Delete(key)
		return r.ctx.Err()
	}
	r.To.Put(key, v.Value, v.Tag, v.placement)
	r.Report.Add(len(key), len(v.Value))
	if v.unsure {
		r.Report.Unsure++
	}
	if r.Progress != nil && r.Report.Keys%check.KeysPerProgress == 0 {
		r.Progress(r.Report.Keys, r.Report.Keys+1) // nothing tells how many are to come
	}
	return r.ctx.Err()
}

type chosen struct {
	pack.Entry
	placement homes.Placement
	// unsure is set unless the index or the replayed log says that this is the key's value.
	unsure bool
}

func placementOf(e *pack.Survivor) homes.Placement {
	switch {
	case e.From.Away:
		return homes.Hot
	case e.Op() == pack.PutInline:
		return homes.Inline
	}
	return homes.Cold
}

// choose returns key's value, or nil if it has none.
func (r *rebuilder) choose(key []byte, best candidate) (*chosen, error) {
	var e index.Entry
	found, err := r.ask(key, &e)
	switch {
	case storeerr.IsDamage(err):
		return r.read(key, best, true)
	case err != nil || !found:
		return nil, err
	}
	l := values.Locate(&e)
	if l.Place == pack.InIndex {
		return &chosen{Entry: pack.Entry{Tag: l.Tag, Value: l.Value}, placement: homes.Inline}, nil
	}
	named := candidate{kind: packed, id: l.ID, offset: l.Offset}
	if e.Flags&index.Direct != 0 {
		named = candidate{kind: atHome, id: r.Values.HomeID(key)}
		if r.HomesUnknown && best.kind == atHome {
			named = best
		}
	}
	v, err := r.read(key, named, false)
	if storeerr.IsDamage(err) && r.RecordsLost {
		return r.read(key, best, true)
	}
	return v, err
}

// read returns a candidate's value, or nil if it has none.
func (r *rebuilder) read(key []byte, c candidate, unsure bool) (*chosen, error) {
	switch c.kind {
	case atHome:
		home, _, err := r.Values.ReadHome(c.id)
		if err != nil {
			return nil, c.id.Needed(err)
		}
		if !bytes.Equal(home.Key, key) {
			return nil, c.id.Damaged("holds another key")
		}
		return &chosen{home, homes.Hot, unsure}, nil
	case packed:
		r.buf, _ = r.Values.Device.Retrieve(c.id.Key(), r.buf[:0]) // Sift reports a failure
		if e, ok := pack.EntryAt(r.buf, c.id, c.offset); ok && bytes.Equal(e.Key, key) {
			return &chosen{e.Entry, placementOf(&e), unsure}, nil
		}
		sifted, err := pack.Sift(r.Values.Device, c.id)
		if err != nil {
			return nil, err
		}
		for _, e := range sifted[0].Entries {
			if e.From.Offset == c.offset && bytes.Equal(e.Key, key) {
				return &chosen{e.Entry, placementOf(&e), unsure}, nil
			}
		}
		return nil, c.id.Damaged("lacks an entry")
	case deleted, wentHome:
	}
	return nil, nil
}
