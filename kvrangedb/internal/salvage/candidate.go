package salvage

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// A rank orders the versions of a key, by the place in the log at which each was the key's newest.
//
// A log entry's is exact, and so is that of a value which collection or write-back moved: its record says how much of
// the log the index had. In format 1 it does not say. A cold pack then counts from the start of its epoch and a home
// from the start of time, so that any log entry which may be later wins.
type rank struct {
	// own is 0 for a record that the store took over from a relative, and so had before its own. Otherwise it is 1.
	own   uint64
	epoch uint32
	log   uint64
	// Of the versions at one log record, the moved ones come first, in the order of their cold packs. Then come the
	// homes that its commits made, and then its entries.
	within uint64
}

const (
	withinMadeHome = 1 << 63
	withinLogged   = withinMadeHome + 1
)

func (r rank) before(other rank) bool {
	return cmp.Or(cmp.Compare(r.own, other.own), cmp.Compare(r.epoch, other.epoch),
		cmp.Compare(r.log, other.log), cmp.Compare(r.within, other.within)) < 0
}

// A candidate is one version of a key.
type candidate struct {
	rank rank
	kind kind
	// The record that has the value, and for a pack where in it.
	id     record.ID
	offset uint32
}

type kind uint8

const (
	packed kind = iota
	atHome
	deleted
	// wentHome is a log entry which says that the value is at the key's home. With no home, the key is gone.
	wentHome
)

// after returns the newer of c and a candidate that was met before it.
func (c candidate) after(met candidate) candidate {
	switch {
	case met.rank.before(c.rank):
		return c
	case met.kind == wentHome && c.kind == atHome:
		// A key has one home, so this is the one that the entry made, or a later one.
		c.rank = met.rank
		return c
	}
	return met
}

func (c candidate) append(b []byte) []byte {
	b = wire.Append(b, c.rank.own, uint64(c.rank.epoch), c.rank.log, c.rank.within, uint64(c.kind), uint64(c.offset))
	return c.id.Append(b)
}

func parseCandidate(b []byte) (candidate, error) {
	in := wire.NewReader(b)
	c := candidate{
		rank: rank{in.Uint64(), in.Uint32(), in.Uint64(), in.Uint64()},
		kind: kind(in.Int(int(wentHome))), offset: uint32(in.Int(math.MaxInt32)), id: record.ReadID(in),
	}
	return c, in.Finish("a note that salvage left in the copy")
}

// A ticketBook places in the log the homes that commits made. The entry that named a home is soon collected, as it
// holds no value. But tickets rise along the log, so a home is no older than any entry with a lower ticket.
type ticketBook struct {
	// sightings ascend in all their fields.
	sightings []sighting
}

type sighting struct {
	stamp pack.Stamp
	log   uint64
}

// maxSightings bounds the book's memory. When it is full, every other sighting goes.
const maxSightings = 1 << 18

func compareStamps(a, b pack.Stamp) int {
	return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Ticket, b.Ticket))
}

// see notes a ticket in a log record. It is called in the order of the log.
func (b *ticketBook) see(id record.ID, ticket uint64) {
	s := sighting{pack.Stamp{Epoch: id.Epoch, Ticket: ticket}, id.Number}
	if n := len(b.sightings); n > 0 {
		last := b.sightings[n-1]
		if compareStamps(s.stamp, last.stamp) <= 0 || last.stamp.Epoch == id.Epoch && last.log == id.Number {
			return
		}
	}
	if len(b.sightings) == maxSightings {
		odd := false
		b.sightings = slices.DeleteFunc(b.sightings, func(sighting) bool {
			odd = !odd
			return odd
		})
	}
	b.sightings = append(b.sightings, s)
}

// rankOf returns the earliest rank that a home can have.
func (b *ticketBook) rankOf(stamp pack.Stamp) rank {
	if stamp.Epoch == 0 {
		epoch, logStart := stamp.WrittenBackAt()
		return rank{own: 1, epoch: epoch, log: logStart}
	}
	r := rank{own: 1, epoch: stamp.Epoch, within: withinMadeHome}
	later := sort.Search(len(b.sightings), func(i int) bool { return compareStamps(b.sightings[i].stamp, stamp) > 0 })
	if later > 0 && b.sightings[later-1].stamp.Epoch == stamp.Epoch {
		r.log = b.sightings[later-1].log
	}
	return r
}
