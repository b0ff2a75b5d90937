package lsm

import (
	"bytes"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
)

// newSpecimen has two partitions, each with a kept or waiting layer over a view of two runs, and both filters.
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
	m.add(direct)
	m.compact(index.FoldAll)
	m.add(numbered(3, 128, 50))
	m.reload()
	return m
}

// fuzzObject puts any bytes, under a good checksum, in the place of one of the specimen's objects. Whatever then
// loads is read, checked and compacted: each may find damage, and none may panic.
func fuzzObject(f *testing.F, kind func(*modelled) []record.Ref) {
	specimen := newSpecimen(f)
	pages, refs := specimen.directory.Pages(), kind(specimen)
	for i, ref := range refs {
		body, err := specimen.index.Objects.Get(ref)
		specimen.must(err)
		f.Add(uint8(i), body)
		f.Add(uint8(i+1), body)
		f.Add(uint8(i), body[:len(body)/2])
	}
	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		m, ref := newModelled(t, specimen.index.Config), refs[int(which)%len(refs)]
		for _, key := range specimen.dev.Keys() {
			value, err := specimen.dev.Retrieve(key, nil)
			m.must(err)
			m.must(m.dev.Store(key, value))
		}
		// The reference has the size, so that must stay. The decoders meet other sizes in FuzzDecoders.
		body = append(slices.Clone(body), make([]byte, ref.Size)...)[:ref.Size]
		m.must(m.dev.Store(ref.ID().Key(), ref.ID().Wrap(nil, body)))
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
				s.open(v.(*Version), index.Range{[]byte("0"), []byte("1")}, nil)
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
		for _, urge := range []index.Urge{index.FoldAll, index.Rewrite} {
			e := v.Edit(func(*index.Entry) {})
			tolerate(e.Compact(urge))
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

func FuzzDirectoryPage(f *testing.F) {
	fuzzObject(f, func(m *modelled) []record.Ref { return m.directory.Pages() })
}

func FuzzLayer(f *testing.F) {
	fuzzObject(f, func(m *modelled) (refs []record.Ref) {
		for _, l := range storedLayers(m) {
			refs = append(refs, l.ref)
		}
		return refs
	})
}

func FuzzRunIndex(f *testing.F) {
	fuzzObject(f, func(m *modelled) (refs []record.Ref) {
		for _, r := range storedLayers(m)[0].runs {
			refs = append(refs, r.ref)
		}
		return refs
	})
}

func FuzzBlock(f *testing.F) {
	fuzzObject(f, func(m *modelled) (refs []record.Ref) {
		for _, r := range storedLayers(m)[0].runs {
			refs = append(refs, slices.Collect(r.objects())[1:]...)
		}
		return refs
	})
}

// FuzzDecoders hands bytes of any length to every decoder.
func FuzzDecoders(f *testing.F) {
	m := newSpecimen(f)
	l := storedLayers(m)[0]
	for _, ref := range append(slices.Collect(l.objects()), m.directory.Pages()...) {
		body, err := m.index.Objects.Get(ref)
		m.must(err)
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if b := block(data); b.wellFormed(b.len()) {
			var again blockBuilder
			for i := range b.len() {
				var e index.Entry
				b.entry(i, &e)
				again.add(&e)
			}
			if !bytes.Equal(again.finish(), b) {
				t.Fatal("a block is not what its entries make")
			}
		}
		page := m.index.Objects.Put(data)
		if err := m.index.Objects.Wait(); err != nil {
			t.Fatal(err)
		}
		defer m.dev.Delete(page.ID().Key()) //nolint:errcheck // it only saves memory
		_, runErr := decodeRun(l.ref, data)
		_, layerErr := m.index.decodeLayer(l.ref, data)
		_, _, pageErr := m.index.Load([]record.Ref{page}, index.LoadOptions{})
		for _, err := range []error{runErr, layerErr, pageErr} {
			if err != nil && !storeerr.IsDamage(err) {
				t.Fatal(err)
			}
		}
	})
}
