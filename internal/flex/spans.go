package flex

import (
	"encoding/binary"
	"slices"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

// span is the bytes [start, end) of a data record as it was written.
type span struct{ start, end uint32 }

func spanOf(e flextree.Extent) span { return span{e.Skip, e.Skip + uint32(e.Len)} }

// spans are in order, and neither touch nor overlap.
type spans []span

func (ss spans) total() (sum int) {
	for _, s := range ss {
		sum += int(s.end - s.start)
	}
	return sum
}

// remove takes dead out. It reports false, and changes nothing, unless all of dead was there.
func (ss spans) remove(dead span) (spans, bool) {
	i, _ := slices.BinarySearchFunc(ss, dead.end, func(s span, end uint32) int { return int(s.end) - int(end) })
	if i == len(ss) || ss[i].start > dead.start {
		return ss, false
	}
	rest := make(spans, 0, 2)
	if ss[i].start < dead.start {
		rest = append(rest, span{ss[i].start, dead.start})
	}
	if dead.end < ss[i].end {
		rest = append(rest, span{dead.end, ss[i].end})
	}
	return slices.Replace(ss, i, i+1, rest...), true
}

func (ss spans) appendTo(dst []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(ss)))
	var end uint32
	for _, s := range ss {
		dst = binary.AppendUvarint(dst, uint64(s.start-end))
		dst = binary.AppendUvarint(dst, uint64(s.end-s.start))
		end = s.end
	}
	return dst
}

// decodeSpans reads spans within a record of recordLen bytes, and gives each to add.
func decodeSpans(d *flextree.Decoder, recordLen uint32, add func(span)) {
	var s span
	var minGap int64
	for count := d.Int(1, int64(recordLen)); count > 0; count-- {
		s.start = s.end + uint32(d.Int(minGap, int64(recordLen-s.end)))
		if d.Err() != nil {
			return
		}
		s.end = s.start + uint32(d.Int(1, int64(recordLen-s.start)))
		if d.Err() != nil {
			return
		}
		add(s)
		minGap = 1
	}
}

// usage says which bytes of a partly dead data record extents still refer to. A record without one is all live.
type usage struct {
	storedLen int // of the data record now
	live      spans
}

func (u usage) appendTo(dst []byte) []byte {
	return u.live.appendTo(binary.AppendUvarint(dst, uint64(u.storedLen)))
}

// decodeUsage appends the spans to live.
func decodeUsage(stored []byte, recordLen uint32, live spans) (usage, error) {
	d := flextree.NewDecoder(stored)
	storedLen := int(d.Int(1, int64(recordLen)))
	decodeSpans(&d, recordLen, func(s span) { live = append(live, s) })
	return usage{storedLen, live}, d.Finish()
}

// A data record is its bytes and nothing else until it is trimmed. Then it is shorter than its extents say, and holds
// the spans that were kept followed by their bytes. Extents go on naming offsets in the record as it was written, so
// a trim changes no extent, and needs no way to find them.

// locate returns the bytes of e within its stored data record.
func locate(stored []byte, e flextree.Extent) ([]byte, error) {
	want := spanOf(e)
	if len(stored) == int(e.RecordLen) {
		return stored[want.start:want.end], nil
	}
	d := flextree.NewDecoder(stored)
	at, total := -1, 0
	decodeSpans(&d, e.RecordLen, func(s span) {
		if s.start <= want.start && want.end <= s.end {
			at = total + int(want.start-s.start)
		}
		total += int(s.end - s.start)
	})
	if d.Err() != nil || at < 0 || total != len(d.Rest()) || len(stored) > int(e.RecordLen) {
		return nil, corruptf("data record %d lacks its bytes %d to %d", e.Record, want.start, want.end)
	}
	return d.Rest()[at : at+int(e.Len)], nil
}

// appendTrimmed appends the trimmed form of a stored record, which may be trimmed already, with only the live spans.
func appendTrimmed(dst, stored []byte, recordLen uint32, live spans) ([]byte, error) {
	held := spans{{0, recordLen}}
	if len(stored) != int(recordLen) {
		d := flextree.NewDecoder(stored)
		held = held[:0]
		decodeSpans(&d, recordLen, func(s span) { held = append(held, s) })
		if stored = d.Rest(); d.Err() != nil || held.total() != len(stored) {
			return dst, corruptf("malformed trimmed record")
		}
	}
	dst = live.appendTo(dst)
	for _, s := range live {
		for len(held) > 0 && held[0].end < s.end {
			stored, held = stored[held[0].end-held[0].start:], held[1:]
		}
		if len(held) == 0 || held[0].start > s.start {
			return dst, corruptf("a trimmed record lacks live bytes")
		}
		dst = append(dst, stored[s.start-held[0].start:s.end-held[0].start]...)
	}
	return dst, nil
}
