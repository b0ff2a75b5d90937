package lsm

import (
	"cmp"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// notes is what a partition's description says of ranges of its keys. Most partitions have none.
type notes struct {
	tombstones spans[depth]
	gaps       spans[lostKeys]
	// strays is where gaps are or were whose keys may have had homes. No entry leads to those homes, so nothing deletes
	// them, and they must never answer a Get.
	strays spans[lostKeys]
}

func (n *notes) empty() bool { return len(n.tombstones)+len(n.gaps)+len(n.strays) == 0 }

// rewritten returns the notes of a partition that has the keys of r, and no hidden entry.
func (n *notes) rewritten(r index.Range) notes {
	return notes{gaps: n.gaps.within(r), strays: n.strays.within(r)}
}

// getNoted looks up a key that the notes of p concern.
func (x *Index) getNoted(p *partition, key []byte, e *index.Entry, tally *index.Tally) (bool, error) {
	layers, tombstone := p.layers, p.tombstones.at(key)
	if tombstone != nil {
		layers, _ = p.split(tombstone.note)
	}
	found, err := x.lookup(layers, key, e, tally)
	switch {
	case found || err != nil:
		return found, err
	case tombstone != nil:
		*e = index.Entry{Key: key, Flags: index.Deleted}
		return true, nil
	case mayLack(p.gaps, key):
		return false, gapError(p.gaps.at(key))
	}
	return false, nil
}

// concern reports whether the notes have a say in a Get of key.
func (n *notes) concern(key []byte) bool {
	return !n.empty() && (n.tombstones.at(key) != nil || mayLack(n.gaps, key) || mayLack(n.strays, key))
}

// The tags of a description's fields.
const (
	tombstonesTag wire.Tag = 1
	gapsTag       wire.Tag = 3
	straysTag     wire.Tag = 5
)

func (n *notes) appendNotes(b []byte) []byte {
	var fields wire.Fields
	if len(n.tombstones) > 0 {
		fields.Set(tombstonesTag, n.tombstones.append(nil, func(b []byte, d depth) []byte { return wire.Append(b, d) }))
	}
	appendLost := func(b []byte, keys lostKeys) []byte { return wire.AppendBytes(b, keys) }
	if len(n.gaps) > 0 {
		fields.Set(gapsTag, n.gaps.append(nil, appendLost))
	}
	if len(n.strays) > 0 {
		fields.Set(straysTag, n.strays.append(nil, appendLost))
	}
	return fields.Append(b)
}

// readNotes decodes the fields of a partition that has so many layers.
func readNotes(fields wire.Fields, layers int) (n notes, err error) {
	err = fields.RefuseUnknown("index directory", tombstonesTag, gapsTag, straysTag)
	for _, field := range fields {
		in := wire.NewReader(field.Value)
		readDepth := func() depth {
			d := in.Int(layers)
			in.Require(d > 0)
			return depth(d)
		}
		readLost := func() lostKeys { return slices.Clone(in.Bytes()) }
		switch field.Tag {
		case tombstonesTag:
			n.tombstones = readSpans(in, readDepth)
		case gapsTag:
			n.gaps = readSpans(in, readLost)
		case straysTag:
			n.strays = readSpans(in, readLost)
		default:
			continue
		}
		err = cmp.Or(err, in.Finish("ranges of an index partition"))
	}
	return n, err
}
