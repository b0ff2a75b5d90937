package lsmindex

import (
	"cmp"
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// A pair is two objects with the same bytes. What leads to the whole index is stored so, since it is small and one damaged
// record must not stop an open.
type pair struct{ main, spare record.Ref }

func (p pair) append(b []byte) []byte { return p.spare.Append(p.main.Append(b)) }

func readPair(in *wire.Reader) pair { return pair{record.ReadRef(in), record.ReadRef(in)} }

// get returns the bytes, and the object that had them.
func (p pair) get(objects *record.Objects) ([]byte, record.Ref, error) {
	body, err := objects.Get(p.main)
	if !errors.Is(err, device.ErrCorrupt) {
		return body, p.main, err
	}
	body, err = objects.Get(p.spare)
	return body, p.spare, err
}

// pages is the engine's directory as the device has it. The zero value is that of an index before its first commit.
type pages struct {
	directory index.Directory
	// pairs has each page, under the object by which directory knows it.
	pairs map[record.Ref]pair
	// list is the object that lists the pairs in key order.
	list pair
}

// readPages also returns an undamaged object for each page, from which the caller loads the directory.
func readPages(objects *record.Objects, list pair) (p pages, readable []record.Ref, err error) {
	if list == (pair{}) {
		return pages{}, nil, nil
	}
	body, from, err := list.get(objects)
	if err != nil {
		return pages{}, nil, err
	}
	in := wire.NewReader(body)
	listed := wire.List(in, readPair)
	if err := in.Finish("list of pages in " + from.ID().String()); err != nil {
		return pages{}, nil, err
	}
	p = pages{pairs: map[record.Ref]pair{}, list: list}
	for _, page := range listed {
		_, ref, err := page.get(objects)
		if err != nil {
			return pages{}, nil, err
		}
		p.pairs[ref], readable = page, append(readable, ref)
	}
	return p, readable, nil
}

// save stores the pages in which tree differs from p, and waits for them. It also returns the objects that they replace.
func (p pages) save(objects *record.Objects, tree index.Version) (next pages, obsolete []record.Ref, err error) {
	directory, replaced := tree.Save(p.directory)
	if err := objects.Wait(); err != nil {
		return pages{}, nil, err
	}
	next = pages{directory: directory, pairs: map[record.Ref]pair{}}
	var listed []pair
	for _, ref := range directory.Pages() {
		page, unchanged := p.pairs[ref]
		if !unchanged {
			body, err := objects.Get(ref)
			if err != nil {
				return pages{}, nil, cmp.Or(objects.Wait(), err)
			}
			page = pair{ref, objects.Put(body)}
		}
		next.pairs[ref], listed = page, append(listed, page)
	}
	body := wire.AppendList(nil, listed, pair.append)
	next.list = pair{objects.Put(body), objects.Put(body)}

	obsolete = p.list.objects()
	for _, ref := range replaced {
		obsolete = append(obsolete, p.pairs[ref].objects()...)
	}
	return next, obsolete, objects.Wait()
}

func (p pair) objects() []record.Ref {
	if p == (pair{}) {
		return nil
	}
	return []record.Ref{p.main, p.spare}
}

func (p pages) objects() []record.Ref {
	refs := p.list.objects()
	for _, page := range p.pairs {
		refs = append(refs, page.objects()...)
	}
	return refs
}
