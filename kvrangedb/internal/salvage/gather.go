package salvage

import (
	"errors"
	"iter"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// gather leaves in the notes the newest version that the records have of each lost key.
func (r *rebuilder) gather() error {
	packs, err := r.listPacks()
	if err != nil {
		return err
	}
	// The log comes first, as it tells where the homes belong. Range deletes come last, when all that they cover is there.
	for _, kind := range []record.Kind{record.Log, record.Cold} {
		if err := r.eachEntry(packs.forward(kind), r.offerEntry); err != nil {
			return err
		}
	}
	if err := r.eachHome(r.offerHome); err != nil {
		return err
	}
	if err := r.eachEntry(r.withRangeDeletes.forward(record.Log), r.applyRangeDelete); err != nil {
		return err
	}
	return r.notes.flush()
}

// listPacks returns the store's own packs, and those that it took over from relatives.
func (r *rebuilder) listPacks() (*Inventory, error) {
	packs, stores := new(Inventory), []uint32{r.Values.Store}
	err := r.Catalog.Do(func() error {
		stretches, family := r.Catalog.Ledger(), r.Catalog.Family()
		if stretches == nil {
			// The bounds keep out the other side of a split. Nothing would keep out what followed a checkpoint.
			if !family.Checkpoint {
				stores = append(stores, family.Relatives...)
			}
			return nil
		}
		for s := range stretches.All() {
			for i := uint64(0); i < uint64(s.Count) && s.First.Store != r.Values.Store; i++ {
				packs.add(s.First.Plus(i))
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, store := range stores {
		if err := packs.addListed(r.Values.Device, store, record.Log, record.Cold); err != nil {
			return nil, err
		}
	}
	return packs, nil
}

// packsAtOnce is how many reads overlap.
const packsAtOnce = 32

// eachEntry visits the intact entries of some packs, in order.
func (r *rebuilder) eachEntry(packs iter.Seq[record.ID], visit func(*pack.Sifted, *pack.Survivor) error) error {
	var batch []record.ID
	readBatch := func() error {
		sifted, err := pack.Sift(r.Values.Device, batch...)
		batch = batch[:0]
		for i := range sifted {
			for j := 0; j < len(sifted[i].Entries) && err == nil; j++ {
				err = visit(&sifted[i], &sifted[i].Entries[j])
			}
		}
		return errors.Join(err, r.ctx.Err())
	}
	for id := range packs {
		if !r.isLeftOut(id) {
			batch = append(batch, id)
		}
		if len(batch) == packsAtOnce {
			if err := readBatch(); err != nil {
				return err
			}
		}
	}
	return readBatch()
}

// isLeftOut reports whether a pack lies past the end of an epoch that crashed, or past the commits that the user chose.
func (r *rebuilder) isLeftOut(id record.ID) bool {
	return id.Store == r.Values.Store && r.ends.LostRecord(id)
}

func (r *rebuilder) rankOf(s *pack.Sifted, e *pack.Survivor) rank {
	at := rank{epoch: s.ID.Epoch, log: s.ID.Number, within: withinLogged + uint64(e.From.Offset)}
	if s.ID.Kind == record.Cold {
		at.log, at.within = s.Durable, s.ID.Number
	}
	if s.ID.Store == r.Values.Store {
		at.own = 1
	}
	return at
}

func (r *rebuilder) offerEntry(s *pack.Sifted, e *pack.Survivor) error {
	c := candidate{rank: r.rankOf(s, e), id: s.ID, offset: e.From.Offset}
	switch e.Op() {
	case pack.DeleteRange:
		r.withRangeDeletes.add(s.ID)
		return nil
	case pack.Delete:
		c.kind = deleted
	case pack.PutHome:
		c.kind = wentHome
		r.tickets.see(s.ID, wire.NewReader(e.Value).Uint64())
	case pack.Put, pack.PutAway, pack.PutInline:
	}
	if !r.lost.contains(e.Key) || c.kind == packed && r.witness.deniesPacked(e.Key, s.ID) {
		return nil
	}
	return r.notes.offer(e.Key, c)
}

func (r *rebuilder) offerHome(id record.ID, e *pack.Entry, stamp pack.Stamp) error {
	if !r.lost.contains(e.Key) || r.ends.LostHome(stamp) || r.witness.deniesHome(e.Key, stamp) {
		return nil
	}
	return r.notes.offer(e.Key, candidate{rank: r.tickets.rankOf(stamp), kind: atHome, id: id})
}

func (r *rebuilder) applyRangeDelete(s *pack.Sifted, e *pack.Survivor) error {
	if e.Op() != pack.DeleteRange {
		return nil
	}
	keys := index.Range{Start: e.Key}
	if len(e.Value) > 0 {
		keys.End = e.Value
	}
	for within := range r.lost.within(keys) {
		if err := r.notes.deleteRange(within, candidate{rank: r.rankOf(s, e), kind: deleted, id: s.ID}); err != nil {
			return err
		}
	}
	return nil
}

// eachHome visits the intact homes, in no order. It may visit one twice.
func (r *rebuilder) eachHome(visit func(record.ID, *pack.Entry, pack.Stamp) error) error {
	return list(r.Values.Device, r.Values.Store, []record.Kind{record.Home}, func(id record.ID) error {
		switch e, stamp, err := r.Values.ReadHome(id); {
		case isLost(err):
			return nil
		case err != nil:
			return id.Needed(err)
		default:
			return errors.Join(visit(id, &e, stamp), r.ctx.Err())
		}
	})
}
