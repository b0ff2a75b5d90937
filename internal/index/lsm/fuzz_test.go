package lsm

import (
	"bytes"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// newSpecimen has partitions with a kept or waiting layer over a view of two runs, both filters, and dead entries.
func newSpecimen(t testing.TB) *modelled {
	config := tinyConfig()
	config.Sizes().Block, config.Sizes().PartitionKeys, config.CacheSize = 128, 64, 0
	m := newModelled(t, config)
	m.add(numbered(0, 128, 2))
	direct := numbered(1, 128, 7)
	for key, e := range direct {
		e.Flags = index.Direct
		direct[key] = e
	}
	m.add(direct, index.Range{Start: []byte("00000004"), End: []byte("00000007")})
	m.expand()
	m.compact(index.FoldAll)
	m.add(numbered(3, 128, 50))
	m.reload()
	return m
}

// fuzzObject puts any bytes, under a good checksum, in the place of one of the specimen's objects. Whatever then
// loads is read, checked and compacted: each may find damage, and none may panic.
// The fuzzer may also have a view and a block removed, so that the bytes are used for a repair.
func fuzzObject(f *testing.F, specimen *modelled, kind func(*modelled) []record.Ref) {
	pages, refs := specimen.directory.Pages(), kind(specimen)
	for i, ref := range refs {
		body, err := specimen.index.Objects.Get(ref)
		specimen.must(err)
		f.Add(uint8(i), body)
		f.Add(uint8(i+1), body)
		f.Add(uint8(i+64), body)
		f.Add(uint8(i+64), body[:len(body)/2])
		f.Add(uint8(i), body[:len(body)/2])
	}
	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		m, ref := newModelled(t, specimen.index.Config), refs[int(which%64)%len(refs)]
		for _, key := range specimen.dev.Keys() {
			value, err := specimen.dev.Retrieve(key, nil)
			m.must(err)
			m.must(m.dev.Store(key, value))
		}
		// The reference has the size, so that must stay. The decoders meet other sizes in FuzzDecoders.
		body = append(slices.Clone(body), make([]byte, ref.Size)...)[:ref.Size]
		m.must(m.dev.Store(ref.ID().Key(), ref.ID().Wrap(nil, body)))
		if l := bottomLayer(specimen); which&64 != 0 && l.protected() {
			m.discard([]record.Ref{l.sections[0].viewPart.ref, l.runs[0].blockRef(&l.runs[0].slots[0])})
		}
		m.index.Objects = record.NewObjects(m.dev, 1<<20, record.ID{Kind: record.Object, Epoch: 2})
		tolerate := func(err error) {
			if !storeerr.IsDamage(err) {
				m.must(err)
			}
		}
		v, _, err := m.index.Load(pages, index.LoadOptions{Salvage: which >= 128})
		if tolerate(err); err != nil {
			return
		}
		var s scanner
		for _, probe := range numbered(0, 130, 9) {
			_, err := v.Find(probe.Key, new(index.Entry), new(index.Tally))
			tolerate(err)
			for _, dir := range []index.Direction{index.Forward, index.Backward} {
				s.open(v.(*Version), index.Range{Start: []byte("0"), End: []byte("1")}, nil)
				for e := s.Seek(probe.Key, dir); e != nil; {
					e = s.Step()
				}
				tolerate(s.Err())
			}
			if next := v.NextBoundary(probe.Key); next != nil && bytes.Compare(next, probe.Key) <= 0 {
				t.Fatalf("the boundary after %q is %q", probe.Key, next)
			}
		}
		v.Stats()
		m.must(v.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { tolerate(d.Err) }))
		fold := func(e index.Edit) error { return e.Compact(index.FoldAll) }
		rewrite := func(e index.Edit) error { return e.Compact(index.Rewrite) }
		for _, change := range []func(index.Edit) error{index.Edit.Expand, fold, rewrite, exciseAnywhere} {
			e := v.Edit(func(*index.Entry) {})
			tolerate(change(e))
			e.Discard()
		}
	})
}

func storedLayers(m *modelled) (layers []*layer) {
	for _, p := range m.partitions[:2] {
		layers = append(layers, p.layers...)
	}
	return slices.DeleteFunc(layers, (*layer).kept)
}

func bottomLayer(m *modelled) *layer { return m.partitions[0].bottom() }

func FuzzDirectoryPage(f *testing.F) {
	specimen := newSpecimen(f)
	specimen.add(nil, between(10, 20))
	specimen.reload()
	fuzzObject(f, specimen, func(m *modelled) []record.Ref { return m.directory.Pages() })
}

// FuzzLayer covers run lists, views, filters and selections.
func FuzzLayer(f *testing.F) {
	fuzzObject(f, newSpecimen(f), func(m *modelled) (refs []record.Ref) {
		for _, l := range storedLayers(m) {
			refs = append(refs, l.ownObjects()...)
		}
		return refs
	})
}

// FuzzRun covers blocks and parity.
func FuzzRun(f *testing.F) {
	fuzzObject(f, newSpecimen(f), func(m *modelled) (refs []record.Ref) {
		for _, r := range bottomLayer(m).runs {
			refs = slices.AppendSeq(refs, r.objects())
		}
		return refs
	})
}

func FuzzFormat1Layer(f *testing.F) {
	specimen := newSpecimen(f)
	specimen.lowerToFormat1()
	fuzzObject(f, specimen, func(m *modelled) []record.Ref { return slices.Collect(bottomLayer(m).objects()) })
}

// FuzzDecoders hands bytes of any length to every decoder.
func FuzzDecoders(f *testing.F) {
	m := newSpecimen(f)
	l := bottomLayer(m)
	for _, ref := range append(slices.Collect(l.objects()), m.directory.Pages()...) {
		body, err := m.index.Objects.Get(ref)
		m.must(err)
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if b := block(data); len(b) < 1<<12 && b.len() < 1<<12 && b.wellFormed(b.len()) {
			checkBlocks(t, entriesOf(b), 256)
		}
		page := m.index.Objects.Put(data)
		if err := m.index.Objects.Wait(); err != nil {
			t.Fatal(err)
		}
		defer m.dev.Delete(page.ID().Key()) //nolint:errcheck // it only saves memory
		_, runErr := decodeFormat1Run(page, data)
		_, layerErr := m.index.decodeFormat1Layer(page, data)
		_, runListErr := m.index.decodeRunList(l.ref, data)
		if v := view(data); v.wellFormed(l.runs, l.sections[0].keys) {
			for i := range v.segments() {
				v.find(l.segmentEnd(0, v, i))
			}
		}
		readFilters(wire.NewReader(data), true).mayContain(l, data, nil)
		_, _, pageErr := m.index.Load([]record.Ref{page}, index.LoadOptions{})
		for _, err := range []error{runErr, layerErr, runListErr, pageErr} {
			if err != nil && !storeerr.IsDamage(err) {
				t.Fatal(err)
			}
		}
	})
}
