package segstore

import (
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// A load reads its own pages and no more, which suits neither of two kinds of reader:
//
//   - A stream goes through a file in order, either way. It is known by its reads, and is read ahead by as much as it
//     has covered, so at most half of what is read for it is wasted.
//   - A pass reads much of the store in no order, as a whole scan does after a random load. It says so itself, and each
//     of its misses fetches the whole chunk around it.
const (
	streamsPerSegment = 8
	// A read extends a stream if it is within streamGap of it. Random reads seldom do that minStreamReads times.
	streamGap      = 16 << 10
	minStreamReads = 4
	maxStreamAhead = 4 << 20

	chunkSize = maxSegmentSize / 64 // a segment's chunks are the bits of a word
	// A disk reads about this many bytes in order in the time of one small read.
	bytesPerSeek = 32 << 10
	// maxChunksPerLoad bounds how long other reads queue behind those of a pass.
	maxChunksPerLoad = 32
)

// stream is a run of reads that each lay beside the ones before.
type stream struct {
	read, fetched span
	reads         int
}

// extend adds a read that is in or beside the stream, and returns what to fetch ahead of it, which may be empty.
func (st *stream) extend(read span) (ahead span) {
	forward, backward := read.to > st.read.to, read.from < st.read.from
	if !forward && !backward {
		return span{}
	}
	st.read = st.read.cover(read)
	st.fetched = st.fetched.cover(read)
	st.reads++
	// Waiting until half of the lead is used up keeps the disk's reads large.
	switch lead := min(st.read.to-st.read.from, maxStreamAhead); {
	case st.reads < minStreamReads:
		return span{}
	case forward && st.fetched.to-st.read.to <= lead/2:
		ahead = span{st.fetched.to, st.read.to + lead}
	case backward && st.read.from-st.fetched.from <= lead/2:
		ahead = span{st.read.from - lead, st.fetched.from}
	default:
		return span{}
	}
	st.fetched = st.fetched.cover(ahead)
	return ahead
}

// isAt reports whether a read is at either end of the stream.
func (st *stream) isAt(read span) bool {
	near := func(end int) bool { return read.from-streamGap <= end && end <= read.to+streamGap }
	return st.reads > 0 && (near(st.read.from) || near(st.read.to))
}

func (s span) cover(other span) span { return span{min(s.from, other.from), max(s.to, other.to)} }

// readers is what a segment remembers of how it is being read.
type readers struct {
	mu      sync.Mutex
	streams [streamsPerSegment]stream
	oldest  int
	// The chunks that were fetched since the latest pass began. None is fetched twice, so a store that does not stay in
	// the cache is read once in vain at worst.
	pass   uint64
	chunks uint64
}

// follow notes a read, and returns what to fetch ahead of it. Only a miss starts a stream.
func (r *readers) follow(read span, missed bool) (ahead span) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.streams {
		st := &r.streams[i]
		if !st.isAt(read) || missed && st.hasPassed(read) {
			continue
		}
		if missed {
			st.fetched = st.read // what was fetched may have been dropped since
		}
		return st.extend(read)
	}
	if missed {
		r.streams[r.oldest] = stream{read: read, fetched: read, reads: 1}
		r.oldest = (r.oldest + 1) % len(r.streams)
	}
	return span{}
}

// hasPassed reports whether the stream has been past a read. If that misses, the stream is an old one whose pages
// the kernel has dropped.
func (st *stream) hasPassed(read span) bool {
	return st.read.from <= read.from && read.to <= st.read.to
}

// claimChunk reports whether a pass is the first to want a chunk.
func (r *readers) claimChunk(pass uint64, chunk int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if pass > r.pass {
		r.pass, r.chunks = pass, 0
	}
	first := r.chunks&(1<<chunk) == 0
	r.chunks |= 1 << chunk
	return first
}

// readAhead starts to fetch what is likely to be read after a load.
func (s *Store) readAhead(hits, misses []region, pass device.Pass) {
	for _, e := range hits {
		s.fetchAhead(e.seg, e.seg.readers.follow(e.span, false))
	}
	for _, e := range misses {
		s.fetchAhead(e.seg, e.seg.readers.follow(e.span, true))
	}
	if len(misses) == 0 || !s.isWorthReadingWhole(pass) {
		return
	}
	chunks := 0
	for _, e := range misses {
		if chunk := e.from / chunkSize; chunks < maxChunksPerLoad && e.seg.readers.claimChunk(pass.Number, chunk) {
			s.fetchAhead(e.seg, span{chunk * chunkSize, (chunk + 1) * chunkSize})
			chunks++
		}
	}
}

// isWorthReadingWhole reports whether the store fits in the cache, and takes less time to read than a pass's records.
func (s *Store) isWorthReadingWhole(pass device.Pass) bool {
	if pass.Number == 0 {
		return false
	}
	s.mu.Lock()
	size := s.space.total
	s.mu.Unlock()
	memory, known := s.tune.memory()
	return pass.Records >= size/bytesPerSeek && (!known || size <= memory)
}

// fetchAhead fetches as much of a span as the file of a pinned segment has.
func (s *Store) fetchAhead(seg *segment, ahead span) {
	e := region{seg, span{max(ahead.from, 0), min(ahead.to, int(seg.written.Load()), len(seg.data))}}
	if e.from < e.to && !e.cached() {
		e.fetch()
		// The reads that this turns into hits must go on asking, or nobody would fetch what follows.
		s.coldness.note(0, 1+(e.to-e.from)/pageSize)
	}
}

// scanAhead is how much a scanner loads at a time. As much again is on its way meanwhile.
const scanAhead = 1 << 20

// loadTo sees to it that the scanner's bytes up to an offset are cached.
func (sc *scanner) loadTo(offset int) {
	if min(offset, sc.end) <= sc.loadedTo {
		return
	}
	now := region{sc.seg, span{sc.loadedTo, min(offset+scanAhead, sc.end)}}
	if withNext := (region{sc.seg, span{now.from, min(now.to+scanAhead, sc.end)}}); !withNext.cached() {
		withNext.fetch()
		now.await()
	}
	sc.loadedTo = now.to
}
