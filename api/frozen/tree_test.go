package frozen

import (
	"errors"
	"maps"
	"os"
	"path"
	"reflect"
	"slices"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// The types in a mode, as Linux has them.
const (
	typeMask    = 0o170000
	typeDir     = 0o040000
	typeRegular = 0o100000
	typeSymlink = 0o120000
)

type expectedInode struct {
	Ino                         uint64
	Mode, UID, GID, Rdev, Nlink uint32
	Hot                         bool
	// Seconds and nanoseconds.
	Atime, Mtime [2]int64
	// Contents is a file's bytes, or a link's target. Each hole is a start and an end.
	Contents summary
	Holes    [][2]int64
	Xattrs   map[string]summary

	contents []byte // while the archive is being made
}

func readInode(t *testing.T, fs *fscore.FS, n *fscore.Node) *expectedInode {
	a := n.Attr()
	got := &expectedInode{
		Ino: a.Ino, Mode: a.Mode, UID: a.UID, GID: a.GID, Rdev: a.Rdev, Nlink: a.Nlink, Hot: a.Hot,
		Atime: [2]int64{a.Atime.Sec, int64(a.Atime.Nsec)}, Mtime: [2]int64{a.Mtime.Sec, int64(a.Mtime.Nsec)},
	}
	var contents []byte
	var err error
	switch a.Mode & typeMask {
	case typeSymlink:
		contents, err = fs.Readlink(n)
	case typeRegular:
		contents, got.Holes = make([]byte, a.Size), readHoles(t, fs, n)
		_, err = fs.Read(n, contents, 0)
	}
	got.Contents = summarize(contents)
	names, listErr := fs.ListXattrs(n)
	must(t, err, listErr)
	if len(names) > 0 {
		got.Xattrs = map[string]summary{}
	}
	for _, name := range names {
		value, err := fs.GetXattr(n, name)
		must(t, err)
		got.Xattrs[name] = summarize(value)
	}
	return got
}

func readHoles(t *testing.T, fs *fscore.FS, n *fscore.Node) (holes [][2]int64) {
	size := n.Attr().Size
	for off := int64(0); off < size; {
		start, err := fs.Seek(n, off, true)
		if must(t, err); start == size {
			break
		}
		if off, err = fs.Seek(n, start, false); errors.Is(err, syscall.ENXIO) {
			off, err = size, nil
		}
		must(t, err)
		holes = append(holes, [2]int64{start, off})
	}
	return holes
}

func readTree(t *testing.T, db *kvrangedb.DB) map[string]*expectedInode {
	fs, err := fscore.Open(kvdb.New(db), fscore.Options{ReadOnly: true})
	must(t, err)
	defer fs.Close()
	tree := map[string]*expectedInode{}
	var visit func(name string, n *fscore.Node)
	visit = func(name string, n *fscore.Node) {
		if tree[name] = readInode(t, fs, n); n.Type() != typeDir {
			return
		}
		var entries []string
		must(t, fs.List(n, fscore.ListOptions{}, func(e *fscore.Entry) bool {
			entries = append(entries, string(e.Name))
			return true
		}))
		for _, entry := range entries {
			child, err := fs.Lookup(n, entry)
			must(t, err)
			visit(path.Join(name, entry), child)
		}
	}
	visit(".", fs.Root())
	return tree
}

// verifyTree leaves out the times of the given paths.
func verifyTree(t *testing.T, db *kvrangedb.DB, want *expected, touched ...string) {
	got := readTree(t, db)
	for name, inode := range want.Tree {
		if found := got[name]; found != nil && slices.Contains(touched, name) {
			found.Atime, found.Mtime = inode.Atime, inode.Mtime
		}
		if !reflect.DeepEqual(got[name], inode) {
			t.Errorf("%q is %+v, want %+v", name, got[name], inode)
		}
	}
	if len(got) != len(want.Tree) {
		t.Errorf("the paths are %q", slices.Sorted(maps.Keys(got)))
	}
	report, err := tablefs.Check(t.Context(), db, nil)
	if err != nil || len(report.Problems) > 0 || report.Orphans != want.Orphans {
		t.Errorf("the file system's check gave %+v, %v", report, err)
	}
}

// changeTree changes the file system and want alike, and returns the paths whose times it changed.
func changeTree(t *testing.T, location string, want *expected) (touched []string) {
	fsys, err := tablefs.Open(location, nil)
	must(t, err)
	edited := want.Tree["edited"]
	old, err := fsys.ReadFile("edited")
	must(t, err)
	f, err := fsys.OpenFile("edited", os.O_RDWR, 0)
	must(t, err)
	must(t, f.Insert([]byte("more"), int64(len(old)-9)), f.Close())
	edited.Contents = summarize(slices.Insert(old, len(old)-9, []byte("more")...))

	must(t, fsys.Remove("sparse"), fsys.Remove("second name"), fsys.Rename("fifo", "docs/fifo"))
	want.Tree["docs/fifo"] = want.Tree["fifo"]
	want.Tree["docs/file 2"].Nlink--
	want.Tree["docs/third name"].Nlink--
	must(t, fsys.WriteFile("new", []byte("new"), 0o600), fsys.Chown("new", 5, 6))
	info, err := fsys.Stat("new")
	must(t, err, fsys.Close())
	ino := info.Sys().(*tablefs.Stat).Ino
	for name, inode := range want.Tree {
		if inode.Ino >= ino {
			t.Errorf("a new file has number %d, and %q has %d", ino, name, inode.Ino)
		}
	}
	want.Tree["new"] = &expectedInode{Ino: ino, Mode: typeRegular | 0o600, UID: 5, GID: 6, Nlink: 1, Contents: summarize([]byte("new"))}
	for _, name := range []string{"sparse", "second name", "fifo"} {
		delete(want.Tree, name)
	}
	want.Orphans = 0
	return []string{".", "docs", "edited", "new"}
}
