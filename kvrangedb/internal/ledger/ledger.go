// Package ledger counts the garbage in a store's packs, for each stretch of them.
package ledger

import (
	"iter"
	"slices"
	"sort"

	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// pageStretches is the most that a page holds.
const pageStretches = 1024

// Ledger is all the stretches of a store, in the order of their records. It is for one goroutine at a time.
// The zero value is empty.
type Ledger struct {
	pages []*page
	// The stored forms of pages that have changed since.
	obsolete      []record.Ref
	live, garbage int64
}

type page struct {
	stretches []Stretch  // never empty
	ref       record.Ref // zero unless it is stored as it is
}

// Reader is a ledger to those who may not change it.
type Reader interface {
	Live() int64
	Garbage() int64
	All() iter.Seq[Stretch]
	Find(id record.ID) (Stretch, bool)
}

// AssertSums checks the running totals against the stretches, in a build with invariants.
func (l *Ledger) AssertSums() {
	if !invariants.Enabled {
		return
	}
	var sum Ledger
	for s := range l.All() {
		invariants.Assert(s.Live >= 0, "no stretch has fewer than no live bytes")
		sum.count(s, 1)
	}
	invariants.Assert(sum.live == l.live && sum.garbage == l.garbage, "the ledger's totals are the sums of its stretches")
}

// Live is the sum over all stretches.
func (l *Ledger) Live() int64 { return l.live }

// Garbage is the sum over all stretches.
func (l *Ledger) Garbage() int64 { return l.garbage }

// All yields the stretches. The ledger must not change meanwhile.
func (l *Ledger) All() iter.Seq[Stretch] {
	return func(yield func(Stretch) bool) {
		for _, p := range l.pages {
			for _, s := range p.stretches {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// before returns the last stretch that starts at or before id. Its index is -1 if there is none.
func (l *Ledger) before(id record.ID) (pageIndex, i int) {
	if len(l.pages) == 0 {
		return 0, -1
	}
	pageIndex = sort.Search(len(l.pages)-1, func(i int) bool { return l.pages[i+1].stretches[0].First.Compare(id) > 0 })
	stretches := l.pages[pageIndex].stretches
	return pageIndex, sort.Search(len(stretches), func(i int) bool { return stretches[i].First.Compare(id) > 0 }) - 1
}

// Find returns the stretch that has record id.
func (l *Ledger) Find(id record.ID) (Stretch, bool) {
	if p, i := l.before(id); i >= 0 && l.pages[p].stretches[i].Contains(id) {
		return l.pages[p].stretches[i], true
	}
	return Stretch{}, false
}

func (l *Ledger) touch(p *page) {
	if !p.ref.IsZero() {
		l.obsolete, p.ref = append(l.obsolete, p.ref), record.Ref{}
	}
}

func (l *Ledger) count(s Stretch, sign int64) {
	l.live += sign * s.Live
	l.garbage += sign * s.Garbage()
}

// change applies edit to the stretch that has record id, if there is one. A stretch left with no records goes.
func (l *Ledger) change(id record.ID, edit func(*Stretch)) {
	pageIndex, i := l.before(id)
	if i < 0 || !l.pages[pageIndex].stretches[i].Contains(id) {
		return
	}
	p := l.pages[pageIndex]
	s := &p.stretches[i]
	l.touch(p)
	l.count(*s, -1)
	edit(s)
	if s.Count > 0 {
		l.count(*s, 1)
		return
	}
	p.stretches = slices.Delete(p.stretches, i, i+1)
	if len(p.stretches) == 0 {
		l.pages = slices.Delete(l.pages, pageIndex, pageIndex+1)
	}
}

// Add adds a new stretch. One of the log joins the one that it continues, if together they stay within size.
// A cold one never does, since that one may be in the middle of being collected. Shares of one stretch add up.
func (l *Ledger) Add(s Stretch, size int64) {
	pageIndex, i := l.before(s.First)
	if len(l.pages) == 0 {
		l.pages = []*page{{}}
	}
	p := l.pages[pageIndex]
	if i >= 0 {
		last := p.stretches[i]
		continues := s.First.Kind == record.Log && last.End() == s.First
		fits := last.Count+s.Count <= maxRecords && last.Stored+s.Stored <= size
		if continues && fits || last.Extent == s.Extent {
			l.change(last.First, func(last *Stretch) {
				last.Count = uint32(s.End().Number - last.First.Number)
				last.Stored += s.Stored
				last.Live += s.Live
			})
			return
		}
	}
	l.touch(p)
	l.count(s, 1)
	p.stretches = slices.Insert(p.stretches, i+1, s)
	if len(p.stretches) > pageStretches {
		half := len(p.stretches) / 2
		l.pages = slices.Insert(l.pages, pageIndex+1, &page{stretches: slices.Clone(p.stretches[half:])})
		p.stretches = p.stretches[:half]
	}
}

// AddLive notes that the index points at more of record id, or at less. Its stretch may be gone already.
func (l *Ledger) AddLive(id record.ID, bytes int64) {
	l.change(id, func(s *Stretch) { s.Live += bytes })
}

// SetStored notes what is left of the stretch that has record id.
func (l *Ledger) SetStored(id record.ID, stored int64) {
	l.change(id, func(s *Stretch) { s.Stored = stored })
}

// Remove forgets the stretch that has record id.
func (l *Ledger) Remove(id record.ID) {
	l.change(id, func(s *Stretch) { s.Count = 0 })
}

// Saved is a ledger's pages on their way to the device.
type Saved struct{ Pages []record.Ref }

// Save puts the pages that have changed. The ledger takes them as stored only once Commit is called.
func (l *Ledger) Save(objects *record.Objects) Saved {
	for i := len(l.pages) - 1; i > 0; i-- {
		left, right := l.pages[i-1], l.pages[i]
		if len(left.stretches)+len(right.stretches) <= pageStretches/2 {
			l.touch(left)
			l.touch(right)
			left.stretches = append(left.stretches, right.stretches...)
			l.pages = slices.Delete(l.pages, i, i+1)
		}
	}
	refs := make([]record.Ref, len(l.pages))
	for i, p := range l.pages {
		refs[i] = p.ref
		if p.ref.IsZero() {
			refs[i] = objects.PutMirrored(wire.AppendList(nil, p.stretches, Stretch.append))
		}
	}
	return Saved{refs}
}

// Commit follows a Save whose objects were all written, and returns the pages that they replace.
func (l *Ledger) Commit(saved Saved) (obsolete []record.Ref) {
	for i, p := range l.pages {
		p.ref = saved.Pages[i]
	}
	obsolete, l.obsolete = l.obsolete, nil
	return obsolete
}

// Load reads a ledger.
func Load(objects *record.Objects, pages []record.Ref) (*Ledger, error) {
	l := new(Ledger)
	for _, ref := range pages {
		data, err := objects.Get(ref)
		if err != nil {
			return nil, err
		}
		if err := l.addPage(ref, data); err != nil {
			return nil, err
		}
	}
	return l, nil
}

func (l *Ledger) addPage(ref record.Ref, data []byte) error {
	in := wire.NewReader(data)
	p := &page{wire.List(in, readStretch), ref}
	in.Require(len(p.stretches) > 0)
	var end record.ID
	if n := len(l.pages); n > 0 {
		end = l.pages[n-1].stretches[len(l.pages[n-1].stretches)-1].End()
	}
	for _, s := range p.stretches {
		in.Require(end.Compare(s.First) <= 0)
		end = s.End()
		l.count(s, 1)
	}
	l.pages = append(l.pages, p)
	return in.Finish("ledger page in " + ref.ID().String())
}
