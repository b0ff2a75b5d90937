package frozen

import (
	"errors"
	"io"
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

// newerTree sets one byte of the file system's superblock.
func newerTree(offset int, to byte) func(*testing.T, files) string {
	return func(t *testing.T, f files) string {
		dir := f.restore(t)
		withStore(t, dir+"/store", "", false, func(db *kvrangedb.DB) {
			super, err := db.Get([]byte("tablefs"))
			must(t, err)
			super[offset] = to
			must(t, db.Put([]byte("tablefs"), super))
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
		{"file system's version", "tablefs", newerTree(11, 99), openTree},
		{"file system's feature", "tablefs", newerTree(12, 0x80), openTree},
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
