package gc

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// referrers is the entries of the index that point into some packs, by pack. Where a step covers a good part of the
// store, one scan finds them for far less than a lookup of each key in those packs, most of which are dead.
type referrers map[record.ID]*[]referrer

type referrer struct {
	offset uint32
	entry  index.Entry
}

const (
	// A scan passes about this many entries in the time of one lookup.
	scannedPerLookup = 12
	// It passes at most one for this many bytes of the packs, in case most values are in no pack.
	bytesPerScanned = 8
	// Keys and payloads are copied into pieces of memory of this size, so that they keep no block of the index.
	pieceSize = 64 << 10
)

// scanPays reports whether a scan of the index is the cheaper way to judge so many bytes of packs.
func (c *collection) scanPays(size int64) bool {
	packed := c.config.Catalog.Figures().PackedBytes
	return packed <= scannedPerLookup*size && c.index.Stats().Entries <= size/bytesPerScanned
}

// findReferrers returns nil if any part of the index cannot be read. Lookups then tell which packs that concerns.
func findReferrers(version index.Version, stretches []ledger.Stretch) referrers {
	found := referrers{}
	for _, s := range stretches {
		for i := range uint64(s.Count) {
			found[s.First.Plus(i)] = new([]referrer)
		}
	}
	var piece []byte
	keep := func(b []byte) []byte {
		if len(piece)+len(b) > cap(piece) {
			piece = make([]byte, 0, max(pieceSize, len(b)))
		}
		piece = append(piece, b...)
		return piece[len(piece)-len(b) : len(piece) : len(piece)]
	}
	scanner := version.Scan(index.Range{}, nil, nil)
	for e := scanner.Seek(nil, index.Forward); e != nil; e = scanner.Step() {
		l := values.Locate(e)
		if list := found[l.ID]; list != nil && l.Place == pack.InPack {
			*list = append(*list, referrer{l.Offset, index.Entry{Key: keep(e.Key), Payload: keep(e.Payload), Flags: e.Flags}})
		}
	}
	if scanner.Err() != nil {
		return nil
	}
	return found
}

func (r referrers) count() (n int) {
	for _, list := range r {
		n += len(*list)
	}
	return n
}

// judge does for a survey what its lookUp does.
func (r referrers) judge(v *survey) {
	v.judgeAllDead()
	if len(v.entries) == 0 {
		return
	}
	for _, from := range *r[v.entries[0].From.ID] {
		i, ok := slices.BinarySearchFunc(v.entries, from.offset, func(e pack.Survivor, offset uint32) int {
			return cmp.Compare(e.From.Offset, offset)
		})
		if ok && bytes.Equal(v.entries[i].Key, from.entry.Key) {
			v.current[i] = from.entry
		}
	}
}
