package segstore

import (
	"bufio"
	"io"
	"math/bits"

	"github.com/zeebo/xxh3"
)

// A checkpoint is the entries of one shard after another, and then a summary that says where each shard is and what
// the entries add up to. An open reads only the summary.

const (
	checkpointEntrySize   = 16
	checkpointSegmentSize = 32
	checkpointShardSize   = 8
	summaryLengthSize     = 4
)

// saved is the summary of a checkpoint. The locations of its entries use the indexes of its own segments.
type saved struct {
	end      position
	rates    rates
	segments []savedSegment // by index; number 0 where there was none
	shards   []savedShard
}

// rates is what the sums of a checkpoint were worked out with. It is zero in format 1, which has none.
type rates struct{ sector, minCharge int }

func (s *Store) rates() rates { return rates{s.tune.sector, s.opts.MinCharge} }

type savedSegment struct {
	number                    uint32
	size, tombstones, framing int
	// The sums of the entries that point into it. The charge leaves out the overhead of each.
	live, records int
	charge        int64
}

type savedShard struct {
	offset  int64
	entries int
	sum     uint32
}

func shardSum(entries []byte) uint32 { return uint32(xxh3.Hash(entries)) }

// splitsFor returns how often to halve the shards, so that each has no more entries than is quick to read.
func (t tuning) splitsFor(records int64) int {
	return min(bits.Len64(uint64(records)/uint64(leastShards*t.shardEntries)), maxSplits)
}

// checkpoint saves the table as of the log's present end. It needs upkeep.
//
// Writers carry on meanwhile. A key that they change is left out, since replay will come to its newer record.
func (s *Store) checkpoint() error {
	if err := s.loadShards(); err != nil {
		return err
	}
	s.mu.Lock()
	tailBytes, tailRecords, splits := s.space.tailBytes, s.space.tailRecords, s.tune.splitsFor(s.space.records)
	cp := saved{end: s.active().end(), rates: s.rates(), segments: make([]savedSegment, len(*s.byIndex.Load()))}
	for _, seg := range s.segments {
		cp.segments[seg.index] = savedSegment{number: seg.number, size: seg.size, tombstones: seg.tombstones, framing: seg.framing}
	}
	s.mu.Unlock()

	var size int64
	err := s.dir.replace(checkpointName, func(file io.Writer) error {
		w := bufio.NewWriterSize(file, 64<<10) // it keeps the first error for its Flush
		size = cp.writeEntries(w, &s.table, splits)
		summary := envelope{formatVersion, s.seed, cp.encode()}.wrap(checkpointMagic)
		_, _ = w.Write(le.AppendUint32(summary, uint32(len(summary))))
		size += int64(len(summary) + summaryLengthSize)
		if err := w.Flush(); err != nil {
			return err
		}
		return s.Flush()
	})
	if err != nil {
		return err
	}
	s.checkpointDamaged.Store(false)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.tailBytes -= tailBytes
	s.space.tailRecords -= tailRecords
	s.space.checkpointSize = size
	return nil
}

// writeEntries fills in the shards and the sums, and returns the bytes written. The table may be split otherwise.
func (cp *saved) writeEntries(w io.Writer, t *table, splits int) (size int64) {
	parts := make([][]byte, 1<<splits)
	for first := range leastShards {
		for i := first << t.splits; i < (first+1)<<t.splits; i++ {
			cp.gather(parts, &t.shards[i], splits)
		}
		for i, b := range parts {
			cp.shards = append(cp.shards, savedShard{size, len(b) / checkpointEntrySize, shardSum(b)})
			_, _ = w.Write(b)
			size, parts[i] = size+int64(len(b)), b[:0]
		}
	}
	return size
}

// gather appends to parts the entries of sh that the checkpoint covers, and adds them to its sums.
func (cp *saved) gather(parts [][]byte, sh *shard, splits int) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for _, e := range *sh.slots.Load() {
		loc := location(e.loc)
		if loc == 0 || loc.index() >= len(cp.segments) || loc.offset() >= cp.segments[loc.index()].size {
			continue
		}
		part := &parts[hash{tag: e.tag}.shardIn(splits)]
		*part = le.AppendUint64(le.AppendUint64(*part, e.tag), e.loc)
		cp.segments[loc.index()].count(loc, cp.rates)
	}
}

func (seg *savedSegment) count(loc location, by rates) {
	seg.live += footprint(loc.payload(), loc.apart(), by.sector)
	seg.records++
	seg.charge += int64(max(loc.payload(), by.minCharge))
}

func (cp *saved) encode() []byte {
	b := le.AppendUint64(nil, uint64(cp.end))
	b = appendUint32s(b, cp.rates.sector, cp.rates.minCharge, len(cp.segments), len(cp.shards))
	for _, seg := range cp.segments {
		b = appendUint32s(b, int(seg.number), seg.size, seg.tombstones, seg.framing, seg.live, seg.records)
		b = le.AppendUint64(b, uint64(seg.charge))
	}
	for _, sh := range cp.shards {
		b = appendUint32s(b, sh.entries, int(sh.sum))
	}
	return b
}

func appendUint32s(b []byte, fields ...int) []byte {
	for _, field := range fields {
		b = le.AppendUint32(b, uint32(field))
	}
	return b
}
