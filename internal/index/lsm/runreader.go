package lsm

import (
	"sort"

	"github.com/kvrangedb/kvr/internal/index"
)

// runReader reads the entries of a layer's runs, and holds on to the last block of each.
type runReader struct {
	index *Index
	runs  []*run
	tally *index.Tally
	keys  keyArena
	err   error
	held  [maxRuns]heldGroup
}

// heldGroup is where a reader is in one run.
type heldGroup struct {
	// The group has count of the run's entries, from start on.
	start, count uint32
	// It is count if readOn can read the group, and else 0.
	simple uint32
	group
	// What its keys start with, if that fits. Copies of a fixed size take a fraction of the time of others.
	head    [2]chunk
	headLen int

	block                  block
	blockStart, blockCount uint32
}

const (
	chunkSize = 16
	// keyRoom is what putKey may write over.
	keyRoom = 3 * chunkSize
)

// noExcess stands in for the excess of a group whose records have one size.
var noExcess [maxGroupEntries + 1]byte

type chunk [chunkSize]byte

func (r *runReader) reset(x *Index, runs []*run, tally *index.Tally) {
	clear(r.held[:len(r.runs)])
	r.index, r.runs, r.tally, r.err = x, runs, tally, nil
}

// enter makes h the group that has an entry. It reports false after setting r.err.
func (r *runReader) enter(h *heldGroup, at place) bool {
	if at.pos-h.blockStart >= h.blockCount {
		s := r.runs[at.run].slotAt(at.pos)
		b, err := r.index.block(r.runs[at.run], s, r.tally)
		if err != nil {
			r.err = err
			return false
		}
		h.block, h.blockStart, h.blockCount = b, s.start, s.end-s.start
	}
	h.block.findGroup(int(at.pos-h.blockStart), &h.group)
	h.start, h.count, h.headLen = h.blockStart+uint32(h.first), uint32(h.len), len(h.shared)+len(h.prefix)
	if h.headLen <= 2*chunkSize {
		var head [2 * chunkSize]byte
		copy(head[copy(head[:], h.shared):], h.prefix)
		h.head = [2]chunk{chunk(head[:]), chunk(head[chunkSize:])}
	}
	h.simple = 0
	if h.headLen <= 2*chunkSize && h.suffixLen <= chunkSize && h.form <= 1<<excessShift && h.len <= maxGroupEntries {
		h.simple = h.count
		if h.form == 0 {
			h.excess = noExcess[:]
		}
	}
	return true
}

// read sets e to an entry. It reports false after setting r.err.
func (r *runReader) read(at place, e *index.Entry) bool {
	h := &r.held[at.run%maxRuns]
	if at.pos-h.start >= h.count && !r.enter(h, at) {
		return false
	}
	suffix := h.record(int(at.pos-h.start), e)
	free := r.keys.buf[r.keys.used:]
	if h.headLen > 2*chunkSize || len(suffix) > chunkSize || cap(suffix) < chunkSize || len(free) < keyRoom {
		e.Key = r.keys.join(&h.group, suffix)
		return true
	}
	n := h.headLen + len(suffix)
	h.putKey((*[keyRoom]byte)(free), (*chunk)(suffix[:chunkSize]))
	e.Key = free[:n:n]
	r.keys.used += n
	return true
}

// putKey writes a key of the group, and whatever follows its suffix in the block.
func (h *heldGroup) putKey(to *[keyRoom]byte, suffix *chunk) {
	*(*chunk)(to[:]), *(*chunk)(to[chunkSize:]) = h.head[0], h.head[1]
	*(*chunk)(to[min(uint(h.headLen), 2*chunkSize):]) = *suffix
}

// readOn fills entries with those that follow entry i of s in a direction, and returns how many it has filled. It makes
// no call, which is most of a step's cost, and stops at the first entry that would need one.
func (r *runReader) readOn(s *segment, i, dir int, entries []index.Entry) (n int) {
	free := r.keys.buf[r.keys.used:]
	for i += dir; n < len(entries) && uint(i) < uint(len(s.selectors)) && len(free) >= keyRoom; i, n = i+dir, n+1 {
		at := s.place(i)
		h := &r.held[at.run%maxRuns]
		j := at.pos - h.start
		if j >= h.simple {
			break
		}
		excess := h.excess[j : j+2]
		record := h.records[int(j)*h.stride+int(excess[0]):]
		end, keyLen := h.stride+int(excess[1])-int(excess[0]), h.headLen+h.suffixLen
		if len(record) < chunkSize {
			break
		}
		h.putKey((*[keyRoom]byte)(free), (*chunk)(record))
		e := &entries[n]
		e.Key, e.Payload, e.Flags = free[:keyLen:keyLen], record[h.suffixLen:end:end], h.flags
		free = free[keyLen:]
	}
	r.keys.used = len(r.keys.buf) - len(free)
	return n
}

// key returns the key of an entry, or nil after setting r.err.
func (r *runReader) key(at place) []byte {
	var e index.Entry
	r.read(at, &e)
	return e.Key
}

// compare orders the key of an entry against key. If it sets r.err, the result means nothing.
func (r *runReader) compare(at place, key []byte) int {
	h := &r.held[at.run%maxRuns]
	if at.pos-h.start >= h.count && !r.enter(h, at) {
		return 0
	}
	var e index.Entry
	return h.compare(h.record(int(at.pos-h.start), &e), key)
}

// prefetch starts to load the entries of s that are in memory, so that a search does not miss the processor's cache
// once for each step.
func (r *runReader) prefetch(s *segment) {
	var seen uint8
	for i := s.len() - 1; i >= 0 && seen != 1<<len(r.runs)-1; i-- {
		last := s.place(i)
		if seen&(1<<last.run) == 0 {
			seen |= 1 << last.run
			first := s.cursor(last.run)
			r.runs[last.run].slotAt(first).prefetch(first, last.pos+1)
		}
	}
}

// search returns the first entry of s, from lo on, whose key is at or after key.
func (r *runReader) search(s *segment, lo int, key []byte) int {
	for hi := s.len(); lo < hi && r.err == nil; {
		mid := (lo + hi) / 2
		if r.compare(s.place(mid), key) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// searchRun returns the place of the first entry of a run whose key is at or after key, or else the run's end.
func (r *runReader) searchRun(run uint8, key []byte) place {
	if key == nil {
		return place{run: run}
	}
	pos := sort.Search(int(r.runs[run].len), func(pos int) bool {
		return r.err != nil || r.compare(place{uint32(pos), run}, key) >= 0
	})
	return place{uint32(pos), run}
}

// keyArena is where a reader puts keys together. It never writes over one, so a key stays good for as long as anyone
// has it, and the garbage collector takes what nobody has.
type keyArena struct {
	buf  []byte
	used int
}

// An arena's buffers double from the least size to the largest, so that a reader of one key allocates little.
const leastArena, largestArena = 256, 8 << 10

func (a *keyArena) join(g *group, suffix []byte) []byte {
	n := len(g.shared) + len(g.prefix) + len(suffix)
	if n == len(suffix) {
		return suffix[:n:n]
	}
	if len(a.buf)-a.used < max(n, keyRoom) {
		a.buf, a.used = make([]byte, max(n, leastArena, min(2*len(a.buf), largestArena))), 0
	}
	key := a.buf[a.used : a.used : a.used+n]
	a.used += n
	return append(append(append(key, g.shared...), g.prefix...), suffix...)
}
