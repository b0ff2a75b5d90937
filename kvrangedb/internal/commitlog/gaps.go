package commitlog

import (
	"errors"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Gap is damage to a log, at which commits are lost.
type Gap struct {
	// After is how many of the tail's operations come before it.
	After int
	Err   error
}

// ReadAround is Read for salvage: the tail has every commit that is surely whole, on either side of any damage.
// Either count records must be there, or count is ToEnd, and the log is known to go on at least as far as listedEnd.
//
// Only the end of a commit is written down. So the first commit after a gap is dropped too, since it may have begun
// in the gap, unless it starts a record that a sync came just before.
func ReadAround(dev device.Device, layout pack.Layout, first record.ID, count uint32, listedEnd uint64) (*Tail, []Gap, error) {
	r := gapReader{Tail: &Tail{layout: layout, first: first, Gap: first}}
	end := uint64(math.MaxUint64)
	if count != ToEnd {
		end = first.Number + uint64(count)
		r.Durable, listedEnd = end, end
	}
	for found := true; !r.Fenced && r.Gap.Number < end && (found || r.Gap.Number < listedEnd); {
		ids := make([]record.ID, min(readAhead, end-r.Gap.Number))
		for i := range ids {
			ids[i] = r.Gap.Plus(uint64(i))
		}
		records, err := pack.Sift(dev, ids...)
		if err != nil {
			return nil, nil, err
		}
		found = slices.ContainsFunc(records, func(s pack.Sifted) bool { return !s.Absent() })
		for i := 0; i < len(records) && !r.Fenced; i++ {
			r.addRecord(&records[i])
		}
	}
	r.Ops = r.Ops[:r.whole]
	r.endAtCrash()
	return r.Tail, r.joinedGaps(), nil
}

type gapReader struct {
	*Tail
	gaps []Gap
	// whole is how many of Ops are those of whole commits.
	whole int
	// torn is set from a gap until a commit is known to start.
	torn bool
}

func (r *gapReader) addRecord(s *pack.Sifted) {
	r.records, r.Gap = append(r.records, recordSize{s.Form, len(s.Payload)}), s.ID.Plus(1)
	r.Durable, r.Fenced = max(r.Durable, s.Durable), s.Form == pack.Fence
	if s.Form == pack.Plain && s.Durable == s.ID.Number {
		r.torn = false
	}
	next := 0
	for _, fault := range s.Faults {
		r.addEntries(s.Entries[next:fault.After])
		if errors.Is(fault.Err, record.ErrMissing) && !s.Absent() && len(s.Payload) < r.layout.Span {
			// Only a full record is continued. A damaged length must not pass for a commit that a crash cut short.
			fault.Err = s.ID.Damaged("has a malformed entry")
		}
		r.addGap(fault.Err)
		next = fault.After
	}
	r.addEntries(s.Entries[next:])
}

func (r *gapReader) addEntries(entries []pack.Survivor) {
	for _, e := range entries {
		if r.torn {
			r.torn = !e.EndsCommit()
		} else if err := r.add(e); err != nil {
			r.addGap(err)
		} else if e.EndsCommit() {
			r.whole = len(r.Ops)
		}
	}
}

func (r *gapReader) addGap(err error) {
	r.Ops, r.torn = r.Ops[:r.whole], true
	r.gaps = append(r.gaps, Gap{r.whole, err})
}

// endAtCrash ends the log at the first record that is absent and was not durable. That is no damage.
func (r *gapReader) endAtCrash() {
	for i, gap := range r.gaps {
		if missing, ok := errors.AsType[record.Missing](gap.Err); ok && missing.ID.Number >= r.Durable {
			r.Ops, r.gaps = r.Ops[:gap.After], r.gaps[:i]
			return
		}
	}
}

// joinedGaps takes gaps with no commit between them for one.
func (r *gapReader) joinedGaps() []Gap {
	return slices.CompactFunc(r.gaps, func(a, b Gap) bool { return a.After == b.After })
}
