package lsmindex

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// pages is the engine's directory as the device has it. The zero value is that of an index before its first commit.
type pages struct {
	directory index.Directory
	// list is the object that lists the directory's pages in key order. Like them, it is mirrored.
	list record.Ref
}

func readPageList(objects *record.Objects, list record.Ref) ([]record.Ref, error) {
	if list.IsZero() {
		return nil, nil
	}
	body, err := objects.Get(list)
	if err != nil {
		return nil, err
	}
	in := wire.NewReader(body)
	listed := wire.List(in, record.ReadRef)
	return listed, in.Finish("list of pages in " + list.ID().String())
}

// save stores the pages in which tree differs from p, and waits for them. It also returns the objects that they replace.
func (p pages) save(objects *record.Objects, tree index.Version) (next pages, obsolete []record.Ref, err error) {
	next.directory, obsolete = tree.Save(objects, p.directory)
	next.list = objects.PutMirrored(wire.AppendList(nil, next.directory.Pages(), record.Ref.Append))
	if !p.list.IsZero() {
		obsolete = append(obsolete, p.list)
	}
	return next, obsolete, objects.Wait()
}

func (p pages) objects() []record.Ref {
	if p.list.IsZero() {
		return nil
	}
	return append(p.directory.Pages(), p.list)
}
