package frozen

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	stored "github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// The offsets below are those of the format documents.

func newerDirectory(t *testing.T, f files) (dir string) {
	for name, contents := range f {
		if strings.HasSuffix(name, ".seg") || strings.HasSuffix(name, ".manifest") {
			contents[8] = 99
		}
	}
	return f.restore(t)
}

// newerStore sets one byte after the magic of the store's superblock.
func newerStore(offset int, to byte) func(*testing.T, files) string {
	return func(t *testing.T, f files) string {
		dir, id := f.restore(t), stored.ID{Kind: stored.Super}
		dev, err := device.Open(dir+"/store", device.OpenExisting)
		must(t, err)
		value, err := dev.Retrieve(id.Key(), nil)
		must(t, err)
		body := value[4:]
		body[len("KVRangeDB")+offset] = to
		must(t, dev.Store(id.Key(), id.Wrap(nil, body)), dev.Close())
		return dir
	}
}

// newerRoot replaces some bytes of a tenant's root record, from offset on.
func newerRoot(c tenant, offset, replaced int, with ...byte) func(*testing.T, files) string {
	return func(t *testing.T, f files) string {
		dir := f.restore(t)
		withStore(t, dir+"/store", "", false, func(db *kvrangedb.DB) {
			root, err := db.Get([]byte(c.rootKey))
			must(t, err)
			must(t, db.Put([]byte(c.rootKey), slices.Replace(root, offset, offset+replaced, with...)))
		})
		return dir
	}
}

func TestWhatIsNewerIsRefusedUntouched(t *testing.T) {
	openTree := func(location string, readOnly bool) (io.Closer, error) {
		return tablefs.Open(location, &tablefs.Options{ReadOnly: readOnly})
	}
	openStore := func(location string, readOnly bool) (io.Closer, error) {
		return kvrangedb.Open(location, &kvrangedb.Options{ReadOnly: readOnly})
	}
	asItIs := func(t *testing.T, f files) string { return f.restore(t) }
	for _, c := range []struct {
		name, archive string
		prepare       func(*testing.T, files) string
		open          func(string, bool) (io.Closer, error)
	}{
		{"directory's version", "unclean", newerDirectory, openStore},
		{"store's version", "unclean", newerStore(0, 99), openStore},
		{"store's feature", "shared", newerStore(1, 0x41), openStore},
		{"file system's version", "tablefs", newerRoot(treeTenant, 11, 1, 3), openTree},
		{"file system's feature", "tablefs", newerRoot(treeTenant, 12, 1, 0x80), openTree},
		{"file system's field", "tablefs", newerRoot(treeTenant, 11, 5, 2, 0, 0, 0, 0, 1, 101, 0), openTree},
		{"no file system", "unclean", asItIs, openTree},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			f, want := unpack(t, "testdata/v1/"+c.archive+".tar.gz")
			dir := c.prepare(t, f)
			untouched(t, dir, func() {
				for _, readOnly := range []bool{true, false} {
					opened, err := c.open(want.in(dir), readOnly)
					if err == nil {
						opened.Close()
					}
					if !errors.Is(err, kvrangedb.ErrIncompatible) {
						t.Errorf("with ReadOnly %v, opening gave %v", readOnly, err)
					}
				}
			})
		})
	}
}

// The caller opens the store, which changes its files, so here it is the records that must stay as they are.
func TestANewerSpaceIsRefusedUntouched(t *testing.T) {
	space := spaceTenant("large")
	for _, preamble := range [][]byte{{3, 0}, {2, 1, 101, 0}} {
		f, want := unpack(t, "testdata/v1/flexspace.tar.gz")
		dir := newerRoot(space, 0, 1, preamble...)(t, f)
		withStore(t, want.in(dir), "", false, func(db *kvrangedb.DB) {
			before, openErr := allRecords(t, db), space.open(db, nil)
			if !errors.Is(openErr, kvrangedb.ErrIncompatible) || !maps.EqualFunc(allRecords(t, db), before, bytes.Equal) {
				t.Errorf("the head %x gave %v, or the records have changed", preamble, openErr)
			}
		})
	}
}
