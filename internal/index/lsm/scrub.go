package lsm

import (
	"bytes"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// scrubLayer reads every object of l and repairs those that it can. It returns the layer as the device has it, with
// blocks, views and filters of its own. One that is lost is left for whoever reads its entries to meet.
func (x *Index) scrubLayer(l *layer) (*layer, error) {
	if !l.protected() {
		return x.loadLayer(l.ref)
	}
	runList, cause := x.Objects.Scrub(l.ref)
	if cause != nil {
		if !storeerr.IsDamage(cause) {
			return nil, cause
		}
		runList = l.appendRunList(nil)
		x.restore(l.ref, runList, cause)
	}
	stored, err := x.decodeRunList(l.ref, runList)
	if err != nil {
		return nil, err
	}
	if err := x.scrubSections(stored, l); err != nil {
		return nil, err
	}
	if err := x.scrubRuns(stored); err != nil {
		return nil, err
	}
	if stored.blemished.Load() {
		l.blemished.Store(true)
		x.Wake()
	}
	return stored, nil
}

// scrubSections brings the views and filters of stored into memory, outside the cache, but for those that are lost.
// What l has in memory beats what the runs would give: it needs no block, and a fold's work comes out the same.
func (x *Index) scrubSections(stored, l *layer) error {
	if len(stored.sections) != len(l.sections) {
		return l.ref.ID().Damaged("has changed since it was loaded")
	}
	for n := range stored.sections {
		s, known := &stored.sections[n], &l.sections[n]
		v, err := x.readView(stored, n, known.residentView())
		if err == nil {
			if s.remade.Load() == nil {
				s.view.fill(v)
			}
			var f *filters
			f, err = x.readFilters(stored, n, known.filters.content.Load())
			s.filters.content.Store(f)
		}
		if err != nil && !storeerr.IsDamage(err) {
			return err
		}
	}
	return nil
}

func (l *layer) hasAllViews() bool {
	for n := range l.sections {
		if l.sections[n].residentView() == nil {
			return false
		}
	}
	return true
}

// scrubRuns brings the blocks of l into memory, and verifies its parity and its selection.
func (x *Index) scrubRuns(l *layer) error {
	selected := l.newSelection(nil)
	if !l.selection.IsZero() && l.hasAllViews() {
		selected = l.makeSelection()
		if err := x.scrubDerived(l.selection, selected.bits); err != nil {
			return err
		}
	}
	var lostDead, lostLive bool
	for n, r := range l.runs {
		whole := true
		for i := range r.slots {
			s := &r.slots[i]
			b, err := x.readBlock(r, s)
			switch {
			case err == nil:
				s.fill(b)
			case !storeerr.IsDamage(err):
				return err
			case selected.hasAny(uint8(n), s):
				whole, lostLive = false, true
			default:
				whole, lostDead = false, true
			}
		}
		if whole {
			if err := x.scrubDerived(r.ref, r.makeParity(r.storedWidth())); err != nil {
				return err
			}
		}
	}
	// No read misses a block of dead entries, but the blocks that share its columns have no protection without it.
	if lostDead && !lostLive {
		l.blemished.Store(true)
	}
	return nil
}

// scrubDerived verifies an object that should hold want, and restores it if it cannot be read.
func (x *Index) scrubDerived(ref record.Ref, want []byte) error {
	data, cause := x.read(ref)
	if cause != nil {
		x.restore(ref, want, cause)
	} else if !bytes.Equal(data, want) {
		return ref.ID().Damaged("disagrees with the index layer that it protects")
	}
	return nil
}
