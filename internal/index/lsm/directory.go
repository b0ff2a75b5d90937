package lsm

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/rangefilter"
)

// pagePartitions is how many partitions a page of the directory describes, at most.
const pagePartitions = 64

// maxKeptBlock is more than the block of any kept layer has.
const maxKeptBlock = 32 << 10

// directory is the stored description of a version, in pages. The zero value has none.
type directory struct{ pages []page }

type page struct {
	ref        record.Ref
	partitions []*partition
}

// Pages returns what a manifest must hold for Load.
func (d directory) Pages() []record.Ref {
	refs := make([]record.Ref, len(d.pages))
	for i, p := range d.pages {
		refs[i] = p.ref
	}
	return refs
}

// Save puts the pages in which v differs from last, and returns its directory and the pages that this replaces.
// The caller waits for the objects.
func (v *Version) Save(objects *record.Objects, last index.Directory) (index.Directory, []record.Ref) {
	previous, _ := last.(directory)
	startingAt := map[*partition]page{}
	for _, p := range previous.pages {
		startingAt[p.partitions[0]] = p
	}
	var d directory
	var changed []*partition
	putChanged := func() {
		for partitions := range slices.Chunk(changed, pagePartitions) {
			d.pages = append(d.pages, page{objects.PutMirrored(encodePage(partitions)), partitions})
		}
		changed = nil
	}
	for rest := v.partitions; len(rest) > 0; {
		p := startingAt[rest[0]]
		ok := p.ref.Class == record.Mirrored // a page of format 1 has one copy, and is not kept
		n := len(p.partitions)
		// A short page beside a change is written with it, so that pages do not dwindle.
		if !ok || n > len(rest) || !slices.Equal(p.partitions, rest[:n]) || len(changed) > 0 && n < pagePartitions/2 {
			changed, rest = append(changed, rest[0]), rest[1:]
			continue
		}
		putChanged()
		delete(startingAt, rest[0])
		d.pages, rest = append(d.pages, p), rest[n:]
	}
	putChanged()
	var obsolete []record.Ref
	for _, p := range previous.pages {
		if _, ok := startingAt[p.partitions[0]]; ok {
			obsolete = append(obsolete, p.ref)
		}
	}
	return d, obsolete
}

// A page of format 1 starts with the number of its partitions, which is never this.
const pageFormat2 = 0

func encodePage(partitions []*partition) []byte {
	var previous []byte
	return wire.AppendList([]byte{pageFormat2}, partitions, func(p *partition, b []byte) []byte {
		b, previous = appendKeyAfter(b, previous, p.lower), p.lower
		return p.appendNotes(p.appendLayers(b))
	})
}

// appendLayers appends what every format has.
func (p *partition) appendLayers(b []byte) []byte {
	layers := p.layers
	if len(layers) > 0 && layers[0].kept() {
		b, layers = layers[0].appendKept(b), layers[1:]
	} else {
		b = wire.AppendBytes(b, nil)
	}
	return wire.AppendList(b, layers, func(l *layer, b []byte) []byte {
		if b = l.ref.Append(b); l.kept() {
			b = l.appendKept(b)
		}
		return b
	})
}

func (l *layer) appendKept(b []byte) []byte {
	return l.shadow.append(wire.AppendBytes(b, l.runs[0].slots[0].resident()))
}

// description is a partition as a page has it.
type description struct {
	lower  []byte
	layers []listedLayer
	notes  notes
}

// listedLayer is the run list of a layer, or else all of a kept one.
type listedLayer struct {
	ref    record.Ref
	kept   block
	shadow shadow
}

// readPage returns the descriptions in a page, of which there is at least one.
func (x *Index) readPage(ref record.Ref) ([]description, error) {
	data, err := x.Objects.Get(ref)
	if err != nil {
		return nil, err
	}
	data, isFormat2 := bytes.CutPrefix(data, []byte{pageFormat2})
	in := wire.NewReader(data)
	descriptions := make([]description, in.Count())
	for i := 0; i < len(descriptions) && in.OK() && err == nil; i++ {
		var d description
		if isFormat2 {
			d.lower = readKeyAfter(in, descriptions[max(0, i-1)].lower)
		} else {
			d.lower = slices.Clone(in.Bytes())
		}
		d.layers = readListedLayers(in)
		if isFormat2 {
			d.notes, err = readNotes(wire.ReadFields(in), len(d.layers))
		}
		descriptions[i] = d
	}
	in.Require(len(descriptions) > 0)
	return descriptions, cmp.Or(err, in.Finish("directory page in "+ref.ID().String()))
}

func readListedLayers(in *wire.Reader) (layers []listedLayer) {
	if top := in.Bytes(); len(top) > 0 {
		layers = []listedLayer{readKept(in, top)}
	}
	return append(layers, wire.List(in, func(in *wire.Reader) listedLayer {
		if ref := record.ReadRef(in); !ref.IsZero() {
			return listedLayer{ref: ref}
		}
		return readKept(in, in.Bytes())
	})...)
}

// readKept reads what follows the block of a kept layer.
func readKept(in *wire.Reader, data []byte) listedLayer {
	l := listedLayer{kept: slices.Clone(data), shadow: readShadow(in)}
	in.Require(len(l.kept) <= maxKeptBlock && l.kept.wellFormed(l.kept.len()))
	for i := 1; in.OK() && i < l.kept.len(); i++ {
		in.Require(bytes.Compare(l.kept.key(i-1), l.kept.key(i)) < 0)
	}
	return l
}

// Load reads the version that pages describe: its run lists, and no view, filter or block.
func (x *Index) Load(pages []record.Ref, opts index.LoadOptions) (index.Version, index.Directory, error) {
	if len(pages) == 0 {
		return x.Empty(), directory{}, nil
	}
	var all []description
	ends := make([]int, len(pages))
	for i, ref := range pages {
		descriptions, err := x.readPage(ref)
		if err != nil {
			return nil, nil, err
		}
		for _, d := range descriptions {
			inOrder := len(all) == 0 && len(d.lower) == 0 || len(all) > 0 && bytes.Compare(all[len(all)-1].lower, d.lower) < 0
			if !inOrder {
				return nil, nil, ref.ID().Damaged("has partitions out of order")
			}
			all = append(all, d)
		}
		ends[i] = len(all)
	}
	all[0].lower = nil
	partitions, err := x.loadPartitions(all, opts)
	if err != nil {
		return nil, nil, err
	}
	var d directory
	start := 0
	for i, end := range ends {
		d.pages, start = append(d.pages, page{pages[i], partitions[start:end]}), end
	}
	x.chargeFor(partitions)
	return x.newVersion(partitions, 0, index.Compactions{}), d, nil
}

func (x *Index) loadPartitions(all []description, opts index.LoadOptions) ([]*partition, error) {
	known := map[record.Ref]*layer{}
	if opts.Previous != nil {
		for _, p := range opts.Previous.(*Version).partitions {
			for _, l := range p.layers {
				known[l.ref] = l
			}
		}
		delete(known, record.Ref{})
	}
	partitions := make([]*partition, len(all))
	var group errgroup.Group
	group.SetLimit(x.LoadParallelism)
	for i, d := range all {
		group.Go(func() error {
			layers, err := x.loadLayers(d, known)
			partitions[i] = newPartition(d.lower, layers, 0)
			if err == nil {
				partitions[i].notes = d.notes
			}
			if opts.Salvage && storeerr.IsDamage(err) {
				partitions[i].lost, err = fmt.Errorf("index partition from key %q: %w", d.lower, err), nil
			}
			return err
		})
	}
	return partitions, group.Wait()
}

func (x *Index) loadLayers(d description, known map[record.Ref]*layer) (layers []*layer, err error) {
	for _, listed := range d.layers {
		l := known[listed.ref]
		switch {
		case listed.ref.IsZero():
			l, err = x.loadKept(listed)
		case l == nil:
			l, err = x.loadLayer(listed.ref)
		}
		if err != nil {
			return nil, err
		}
		layers = append(layers, l)
	}
	return layers, nil
}

func (x *Index) loadKept(listed listedLayer) (*layer, error) {
	b := x.newLayerBuilder(nil)
	b.run.blockSize = maxKeptBlock
	var e index.Entry
	for i := range listed.kept.len() {
		listed.kept.entry(i, &e)
		b.layer.count(&e, 1)
		b.write(&e)
	}
	l, _, err := b.finish()
	if err != nil {
		return nil, err
	}
	l.shadow = listed.shadow
	return l, x.buildFilters(l, rangefilter.Focus{}, false)
}
