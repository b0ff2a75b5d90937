package flex

import (
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

// One run of a gather has at most this many extents, and this many bytes of records. The second bounds its memory, and
// keeps the bytes in the processor's cache from their copy to their checksum.
const (
	maxGatherExtents = 128
	maxGatherBytes   = 16 * RecordSize
)

// A part is an extent that a read wants, its offset in the space, and where its bytes go.
type part struct {
	at int64
	flextree.Extent
	into []byte
}

// A gather collects the parts of one read, and asks the store for their records together, each once.
type gather struct {
	space      *Space
	generation uint64
	buf        *buffer

	parts []part
	// firsts holds, for each record, the place in parts of the first that needs it.
	firsts []int
	bytes  int

	keys, records [][]byte
	keyBytes      []byte
	// spare is for the records of which only some bytes are wanted. A whole one is read straight to its place.
	spare []byte
}

var gathers = sync.Pool{New: func() any { return new(gather) }}

func takeGather(s *Space, generation uint64, buf *buffer) *gather {
	g := gathers.Get().(*gather)
	g.space, g.generation, g.buf = s, generation, buf
	return g
}

func (g *gather) release() {
	g.space, g.buf = nil, nil
	gathers.Put(g)
}

// placeOf returns the place of a record in firsts, or -1.
func (g *gather) placeOf(record uint64) int {
	return slices.IndexFunc(g.firsts, func(first int) bool { return g.parts[first].Record == record })
}

// add asks for p, and may run. If it fails, it returns the first part that cannot be read.
func (g *gather) add(p part) (failed part, err error) {
	if g.buf.holds(g.generation, p.Record) {
		return p, g.buf.readExtent(p.into, g.space, g.generation, p.Extent)
	}
	if g.placeOf(p.Record) < 0 {
		g.firsts, g.bytes = append(g.firsts, len(g.parts)), g.bytes+int(p.RecordLen)
	}
	g.parts = append(g.parts, p)
	if len(g.parts) < maxGatherExtents && g.bytes < maxGatherBytes {
		return part{}, nil
	}
	return g.run()
}

// run reads the parts that are waiting. If it fails, it returns the first that cannot be read.
func (g *gather) run() (failed part, err error) {
	defer g.reset()
	if len(g.firsts) > 1 && g.readTogether() {
		return part{}, nil
	}
	// After a failure too, since only this tells whose it was.
	for _, p := range g.parts {
		if err := g.buf.readExtent(p.into, g.space, g.generation, p.Extent); err != nil {
			return p, err
		}
	}
	return part{}, nil
}

// readTogether reports whether it has filled every part.
func (g *gather) readTogether() bool {
	g.prepare()
	// The next read is likely to want the rest of the last record, which the buffer therefore gets.
	last := g.parts[len(g.parts)-1]
	lastPlace := g.placeOf(last.Record)
	if !last.IsWholeRecord() {
		g.buf.generation, g.records[lastPlace] = 0, g.buf.value[:0]
	}
	if kv.AppendMany(g.space.engine.store, g.records, g.keys) != nil {
		return false
	}
	for _, p := range g.parts {
		if copyExtent(p.into, g.records[g.placeOf(p.Record)], p.Extent) != nil {
			return false
		}
	}
	if !last.IsWholeRecord() {
		g.buf.value, g.buf.generation, g.buf.record = g.records[lastPlace], g.generation, last.Record
	}
	return true
}

// prepare gives each record its key, and its room.
func (g *gather) prepare() {
	var partial int
	for _, first := range g.firsts {
		if p := &g.parts[first]; !p.IsWholeRecord() {
			partial += int(p.RecordLen)
		}
	}
	g.spare = slices.Grow(g.spare[:0], partial)
	spare := g.spare[:partial]
	for _, first := range g.firsts {
		p, start := &g.parts[first], len(g.keyBytes)
		g.keyBytes = g.space.appendKey(g.keyBytes, name{kindData, p.Record})
		room := p.into
		if !p.IsWholeRecord() {
			room, spare = spare[:p.RecordLen], spare[p.RecordLen:]
		}
		g.keys, g.records = append(g.keys, g.keyBytes[start:]), append(g.records, room[:0:len(room)])
	}
}

func (g *gather) reset() {
	clear(g.parts)
	clear(g.records)
	g.parts, g.firsts, g.bytes = g.parts[:0], g.firsts[:0], 0
	g.keys, g.records, g.keyBytes = g.keys[:0], g.records[:0], g.keyBytes[:0]
}
