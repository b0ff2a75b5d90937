package segstore

import (
	"bytes"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/cpu"
)

// A cached read misses the processor's cache twice, one after the other: for its slot, and for its record. So many reads
// go through a pipeline. While one record is lent, a later one is on its way, and the slot of one later still.
const (
	// lead is how many reads each stage is ahead of the next.
	lead     = 8
	inFlight = 4 * lead // a power of two that covers all three stages
	// maxFocus bounds what is prefetched of one value. The processor follows a longer read by itself.
	maxFocus = 4 << 10
)

// loan is one read in the pipeline. Without a segment, it takes the long way.
type loan struct {
	hash  hash
	slots *[]slot
	slot  *slot
	loc   location
	seg   *segment
}

// lender is the pipeline of one call.
type lender struct {
	*Store
	keys  [][]byte
	focus []device.Span
	visit device.Visit

	loans [inFlight]loan
	// How many reads have passed each stage.
	hashed, located, done int
	lent                  int
	// The record that is on loan, and its segment, which is pinned.
	record []byte
	pinned *segment
	stripe int
}

func (s *Store) lendMany(keys [][]byte, focus []device.Span, visit device.Visit) (lent int) {
	l := lender{Store: s, keys: keys, focus: focus, visit: visit, stripe: cpu.Stripe()}
	defer l.unpin()
	for l.done < len(keys) {
		guardChanging(&l.record, l.lendPlainRecords)
		l.unpin()
		if i := l.done; i < len(keys) {
			l.lent += s.lend(l.loans[i%inFlight].hash, keys[i], i, visit)
			l.done++
		}
	}
	return l.lent
}

// lendPlainRecords goes on until a read is out of the ordinary in any way, or faults.
func (l *lender) lendPlainRecords() {
	for n := len(l.keys); l.done < n; l.done++ {
		for ; l.hashed < min(n, l.done+2*lead); l.hashed++ {
			h := hashKey(l.keys[l.hashed], l.seed)
			l.loans[l.hashed%inFlight].hash = h
			l.table.prefetch(h)
		}
		for ; l.located < min(n, l.done+lead); l.located++ {
			l.locate(l.located)
		}
		if !l.lendPlain(l.done) {
			return
		}
	}
}

// locate finds where the i-th record seems to be, and prefetches it. That needs no pin, since it cannot fault.
func (l *lender) locate(i int) {
	r := &l.loans[i%inFlight]
	p := l.table.probe(r.hash)
	r.slots, r.slot, r.seg = p.slots, p.next(), nil
	r.loc = r.slot.location()
	if r.loc == 0 {
		return
	}
	seg, start, end := l.segmentAt(r.loc), r.loc.offset(), r.loc.offset()+r.loc.size()
	if seg == nil || int64(end) > seg.written.Load() || end > len(seg.data) {
		return
	}
	r.seg = seg
	focus := device.Span{To: prefetchBytes}
	if l.focus != nil {
		focus = l.focus[i]
	}
	record, value := seg.data[start:end], HeaderSize+len(l.keys[i])
	from := min(value+max(focus.From, 0), len(record))
	to := min(from+min(max(focus.To-focus.From, 0), maxFocus), len(record))
	cpu.PrefetchAll(record[:min(cacheLine, len(record))])
	cpu.PrefetchAll(record[from:to])
}

// lendPlain lends the i-th record if it is still where it was located, is intact, and has the right key.
func (l *lender) lendPlain(i int) bool {
	r := &l.loans[i%inFlight]
	if r.seg == nil || l.closed.Load() {
		return false
	}
	if r.seg != l.pinned {
		l.unpin()
		if !r.seg.pin(l.stripe) {
			return false
		}
		l.pinned = r.seg
	}
	if r.slot.location() != r.loc || l.table.slotsOf(r.hash) != r.slots || l.segmentAt(r.loc) != r.seg {
		return false
	}
	l.record = r.seg.data[r.loc.offset():][:r.loc.size()]
	h, ok := decodeHeader(l.record, l.seed, positionOf(r.seg.number, r.loc.offset()))
	if !ok || !h.hasValue() || h.payload() != r.loc.payload() || !bytes.Equal(h.key(l.record), l.keys[i]) {
		return false
	}
	l.visit(i, h.value(l.record), nil)
	l.lent += h.valueLen
	return true
}

func (l *lender) unpin() {
	if l.pinned != nil {
		l.pinned.unpin(l.stripe)
		l.pinned, l.record = nil, nil
	}
}
