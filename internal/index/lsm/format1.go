package lsm

import (
	"math"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// decodeFormat1Layer reads a layer that is one object with its view and filters, and whose runs each have an object
// that lists their blocks. Nothing of it can be repaired.
func (x *Index) decodeFormat1Layer(ref record.Ref, data []byte) (*layer, error) {
	in := wire.NewReader(data)
	l := &layer{ref: ref}
	runRefs := wire.List(in, record.ReadRef)
	if len(runRefs) > maxRuns {
		return nil, ref.ID().Damaged("has too many runs")
	}
	for _, runRef := range runRefs {
		blockList, err := x.read(runRef)
		if err != nil {
			return nil, err
		}
		r, err := decodeFormat1Run(runRef, blockList)
		if err != nil {
			return nil, err
		}
		l.runs = append(l.runs, r)
	}
	l.view, l.keys = readView(in, l.runs)
	l.bytes, l.direct, l.stale, l.deleted = in.Int(math.MaxInt32), in.Int(l.keys), in.Int(l.keys), in.Int(l.keys)
	l.shadow = readShadow(in)
	l.filters = readFilters(in, x.Filter != nil)
	return l, in.Finish("layer in " + ref.ID().String())
}

func decodeFormat1Run(ref record.Ref, blockList []byte) (*run, error) {
	in := wire.NewReader(blockList)
	r := readBlockList(in, ref)
	in.Require(!r.hasParity())
	return r, in.Finish("index block of " + ref.ID().String())
}
