package segstore

import (
	"bytes"
	"cmp"
	"iter"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/cpu"
)

const (
	prefetchBytes = 128 // of the start of a record
	cacheLine     = 64
)

var scratch = sync.Pool{New: func() any { return new([]byte) }}

// open passes use the record at loc, which is pinned. If whole is false, only its header and key are sure to be
// there. It returns ErrCorrupt if they are damaged, or if the mapping faults under use.
func (s *Store) open(seg *segment, loc location, whole bool, use func(h header, record []byte)) error {
	offset, end := loc.offset(), loc.offset()+loc.size()
	var record []byte
	if int64(end) > seg.written.Load() {
		buf := scratch.Get().(*[]byte)
		defer scratch.Put(buf)
		*buf = slices.Grow((*buf)[:0], loc.size())
		record = (*buf)[:loc.size()]
		needed := record
		if !whole {
			needed = record[:min(len(record), len(headBuffer{}))]
		}
		if !s.copyOut(needed, seg, offset) {
			return s.explainFault(seg, span{offset, min(end, int(seg.written.Load()))})
		}
	} else if end <= len(seg.data) {
		record = seg.data[offset:end]
	}
	intact := false
	faultAt, ok := guardAt(record, func() {
		h, ok := decodeHeader(record, s.seed, positionOf(seg.number, offset))
		if intact = ok && h.hasValue() && h.payload() == loc.payload(); intact {
			use(h, record)
		}
	})
	if !ok {
		return s.explainFault(seg, span{offset + faultAt, end})
	}
	if !intact {
		return s.damageAt(seg, offset)
	}
	return nil
}

// copyOut fills dst from a part of seg that may still be in the ring.
func (s *Store) copyOut(dst []byte, seg *segment, offset int) bool {
	s.mu.Lock()
	inFile := min(max(int(seg.written.Load())-offset, 0), len(dst))
	first, second := s.ringSpan(seg.base+int64(offset+inFile), len(dst)-inFile)
	copy(dst[inFile+copy(dst[inFile:], first):], second)
	s.mu.Unlock()
	return inFile == 0 || guard(seg.data, func() { copy(dst[:inFile], seg.data[offset:]) })
}

// search finds the slot of key, and passes its record to use. It takes no shard lock.
//
// A damaged record with the key's hash is taken to be the key's, unless an intact one turns up. Its slot comes
// with ErrCorrupt.
func (s *Store) search(h hash, key []byte, whole bool, use func(h header, record []byte)) (*slot, error) {
	var suspect *slot
	verdict := device.ErrNotFound
	for p := s.table.probe(h); ; {
		if s.closed.Load() {
			return nil, device.ErrClosed
		}
		candidate := p.next()
		if candidate == nil && p.slots == &noSlotsYet {
			if err := s.loadShard(s.table.shardOf(h)); err != nil {
				return nil, err
			}
			p = s.table.probe(h)
			continue
		}
		if candidate == nil {
			return suspect, verdict
		}
		loc := candidate.location()
		if loc == 0 {
			continue
		}
		matched, stale, err := s.try(&p, h, candidate, loc, key, whole, use)
		switch {
		case stale:
			p, suspect, verdict = s.table.probe(h), nil, device.ErrNotFound
		case matched:
			return candidate, err
		case err != nil:
			suspect, verdict = candidate, err
		}
	}
}

// try reads one candidate of a search. It is stale if the slot changed before its segment could be pinned.
func (s *Store) try(p *probe, h hash, candidate *slot, loc location, key []byte, whole bool,
	use func(h header, record []byte),
) (matched, stale bool, err error) {
	seg, stripe := s.segmentAt(loc), cpu.Stripe()
	if seg == nil {
		return false, true, nil
	}
	seg.prefetch(loc)
	if !seg.pin(stripe) {
		return false, true, nil
	}
	defer seg.unpin(stripe)
	// The index may have passed to another segment since loc was read.
	if candidate.location() != loc || s.table.slotsOf(h) != p.slots || s.segmentAt(loc) != seg {
		return false, true, nil
	}
	err = s.open(seg, loc, whole, func(head header, record []byte) {
		if matched = bytes.Equal(head.key(record), key); matched && use != nil {
			use(head, record)
		}
	})
	return matched, false, err
}

// prefetch needs no pin, since it cannot fault.
func (seg *segment) prefetch(loc location) {
	offset, end := loc.offset(), loc.offset()+loc.size()
	if int64(end) > seg.written.Load() || end > len(seg.data) {
		return
	}
	for at := offset &^ (cacheLine - 1); at < min(end, offset+prefetchBytes); at += cacheLine {
		cpu.Prefetch(&seg.data[at])
	}
	cpu.Prefetch(&seg.data[end-1]) // starts the address translation of a record's second page
}

// find returns the slot of key, even if its record is damaged, or nil. The slot stays the key's only under its shard lock.
func (s *Store) find(h hash, key []byte) (*slot, error) {
	found, err := s.search(h, key, false, nil)
	if found != nil || err == device.ErrNotFound { //nolint:errorlint // search returns it bare, and this path is hot
		return found, nil
	}
	return nil, err
}

// Exist reports whether key is present, damaged or not.
func (s *Store) Exist(key []byte) (bool, error) {
	h := hashKey(key, s.seed)
	s.loadOne(h, len(key))
	found, err := s.find(h, key)
	return found != nil, err
}

// Retrieve appends the value of key to buf, and verifies its checksum.
func (s *Store) Retrieve(key, buf []byte) ([]byte, error) {
	var out []byte
	var sum uint32
	h := hashKey(key, s.seed)
	s.loadOne(h, len(key)+MaxValue)
	_, err := s.search(h, key, true, func(head header, record []byte) {
		out, sum = append(buf, head.value(record)...), head.aux
	})
	if err == nil && valueSum(out[len(buf):]) != sum {
		err = s.dir.damage("the value of key %x fails its checksum", key)
	}
	if err != nil {
		return buf, err
	}
	return out, nil
}

// View lends visit the value of each key, with the key verified but not the value. It returns the bytes lent.
func (s *Store) View(keys [][]byte, visit device.Visit) (lent int) {
	lent, _ = s.ViewPlanned(keys, device.Plan{}, visit)
	return lent
}

// ViewPlanned is View with a plan, and also reports whether it waited for the disk.
func (s *Store) ViewPlanned(keys [][]byte, plan device.Plan, visit device.Visit) (lent int, waited bool) {
	if len(keys) == 0 {
		return 0, false
	}
	h := hashKey(keys[0], s.seed)
	if s.shouldAsk(h, len(keys)) {
		waited = s.loadMany(keys, plan)
	}
	return s.lendMany(keys, plan.Focus, visit), waited
}

func (s *Store) lend(h hash, key []byte, i int, visit device.Visit) (lent int) {
	_, err := s.search(h, key, true, func(head header, record []byte) {
		visit(i, head.value(record), nil)
		lent = head.valueLen
	})
	if err != nil {
		visit(i, nil, err)
	}
	return lent
}

// List calls visit, with no lock held, for each key that starts with prefix, which has 4 bytes or none.
// If a key is too damaged to be named, it lists the others and returns ErrCorrupt.
func (s *Store) List(prefix []byte, visit func(key []byte) error) error {
	var keys []byte // of one shard, each after its length
	var damage error
	if err := s.loadShards(); err != nil {
		return err
	}
	pass := device.NewPass()
	for i := range s.table.shards {
		s.loadKeys(&s.table.shards[i], prefix, pass)
		var err error
		keys, err = s.appendKeys(keys[:0], &s.table.shards[i], prefix)
		if s.closed.Load() {
			return device.ErrClosed
		}
		damage = cmp.Or(damage, err)
		if err := visitEach(keys, visit); err != nil {
			return err
		}
	}
	return damage
}

// visitEach takes keys that each follow their length.
func visitEach(keys []byte, visit func(key []byte) error) error {
	for len(keys) > 0 {
		end := 1 + int(keys[0])
		if err := visit(keys[1:end:end]); err != nil {
			return err
		}
		keys = keys[end:]
	}
	return nil
}

func (s *Store) appendKeys(keys []byte, sh *shard, prefix []byte) (_ []byte, damage error) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	stripe := cpu.Stripe()
	for loc := range sh.locations(prefix) {
		seg := s.segmentAt(loc)
		if !seg.pin(stripe) {
			return keys, device.ErrClosed
		}
		damage = cmp.Or(damage, s.open(seg, loc, false, func(h header, record []byte) {
			if key := h.key(record); bytes.HasPrefix(key, prefix) {
				keys = append(append(keys, byte(len(key))), key...)
			}
		}))
		seg.unpin(stripe)
	}
	return keys, damage
}

// locations yields those of the shard's records whose keys may start with prefix. It needs mu.
func (sh *shard) locations(prefix []byte) iter.Seq[location] {
	return func(yield func(location) bool) {
		wanted := prefixByte(prefix)
		for _, e := range *sh.slots.Load() {
			if e.loc != 0 && (len(prefix) == 0 || uint8(e.tag) == wanted) && !yield(location(e.loc)) {
				return
			}
		}
	}
}
