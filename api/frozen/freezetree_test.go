package frozen

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A treeTwin writes to a file system and to maps. It works on inodes, since only they have all that a mount can store.
type treeTwin struct {
	*testing.T
	fs    *fscore.FS
	nodes map[string]*fscore.Node
	model map[string]*expectedInode // the names of one file share an element
}

func (w *treeTwin) create(name string, spec fscore.Spec) {
	n, err := w.fs.Create(w.nodes[path.Dir(name)], path.Base(name), spec)
	must(w.T, err)
	w.nodes[name] = n
	w.model[name] = &expectedInode{
		Mode: spec.Mode, UID: spec.UID, GID: spec.GID, Rdev: spec.Rdev, Nlink: 1, Hot: spec.Hot || w.model[path.Dir(name)].Hot,
		contents: []byte(spec.Target),
	}
	if spec.Mode&typeMask == typeDir {
		w.model[name].Nlink++
		w.model[path.Dir(name)].Nlink++
	}
}

func (w *treeTwin) file(name string, size int) {
	w.create(name, fscore.Spec{Mode: typeRegular | 0o644, UID: 1000, GID: 100})
	w.write(name, 0, size)
}

func (w *treeTwin) write(name string, off, size int) {
	data, m := filling(len(w.model)+off, size), w.model[name]
	must(w.T, w.fs.Write(w.nodes[name], data, int64(off)))
	if off > len(m.contents) {
		m.Holes = append(m.Holes, [2]int64{int64(len(m.contents)), int64(off)})
	}
	m.contents = append(m.contents, make([]byte, max(0, off+size-len(m.contents)))...)
	copy(m.contents[off:], data)
}

func (w *treeTwin) link(name, other string) {
	must(w.T, w.fs.Link(w.nodes[name], w.nodes[path.Dir(other)], path.Base(other)))
	w.nodes[other], w.model[other] = w.nodes[name], w.model[name]
	w.model[name].Nlink++
}

func (w *treeTwin) unlink(name string) {
	must(w.T, w.fs.Unlink(w.nodes[path.Dir(name)], path.Base(name)))
	w.model[name].Nlink--
	delete(w.model, name)
}

func (w *treeTwin) setXattr(name, attribute string, size int) {
	value, m := filling(size, size), w.model[name]
	must(w.T, w.fs.SetXattr(w.nodes[name], attribute, value, fscore.XattrAny))
	if m.Xattrs == nil {
		m.Xattrs = map[string]summary{}
	}
	m.Xattrs[attribute] = summarize(value)
}

func (w *treeTwin) makeNames() {
	w.create("docs", fscore.Spec{Mode: typeDir | 0o750, UID: 1000, GID: 100})
	w.create("docs/empty", fscore.Spec{Mode: typeDir | 0o1777})
	w.create("hot", fscore.Spec{Mode: typeDir | 0o755, Hot: true})
	for i := range 30 {
		w.file(fmt.Sprintf("%s/file %d", []string{"docs", "hot"}[i%2], i), i*i*11)
	}
	w.file("docs/née Byron", 5)
	w.file(strings.Repeat("n", 255), 1)
	w.create("setuid", fscore.Spec{Mode: typeRegular | 0o6755, UID: 1<<32 - 2, GID: 1 << 31})
	w.create("symlink", fscore.Spec{Mode: typeSymlink | 0o777, Target: "docs/file 2"})
	w.create("dangling", fscore.Spec{Mode: typeSymlink | 0o777, Target: strings.Repeat("/\xe9x", 1365)})
	w.create("fifo", fscore.Spec{Mode: 0o010600})
	w.create("char", fscore.Spec{Mode: 0o020666, Rdev: 1<<8 | 3})
	w.create("block", fscore.Spec{Mode: 0o060660, Rdev: 0x123<<20 | 259<<8 | 0x45})
	w.create("socket", fscore.Spec{Mode: 0o140755})
	w.link("docs/file 2", "second name")
	w.link("docs/file 2", "docs/third name")
	w.link("docs/file 4", "only name")
	w.unlink("docs/file 4")
	w.setXattr("docs/file 2", "user.comment", 20)
	w.setXattr("docs/file 2", "user.empty", 0)
	w.setXattr("docs", "trusted.large", 64<<10)
	w.setXattr("hot/file 3", "security.capability", 24)
}

func (w *treeTwin) makeContents() {
	w.file("sparse", 100<<10)
	w.write("sparse", 1<<20, 70<<10)
	w.write("sparse", 3<<20, 1)

	w.file("edited", 400<<10)
	n, m := w.nodes["edited"], w.model["edited"]
	for i := range 200 {
		off, data := i*7919%len(m.contents), filling(i, 1+i%40)
		must(w.T, w.fs.Insert(n, data, int64(off)))
		m.contents = slices.Insert(m.contents, off, data...)
	}
	must(w.T, w.fs.Collapse(n, 70_001, 50_000))
	m.contents = slices.Delete(m.contents, 70_001, 120_001)
	w.write("edited", 1234, 5000)
	must(w.T, w.fs.PunchHole(n, 150_000, 40_000, false), w.fs.InsertHole(n, 250_000, 30_000))
	clear(m.contents[150_000:190_000])
	m.contents = slices.Insert(m.contents, 250_000, make([]byte, 30_000)...)
	m.Holes = [][2]int64{{150_000, 190_000}, {250_000, 280_000}}
}

// makeTree is killed with a file that is open and has no name.
func makeTree(t *testing.T, dir string) (files, expected) {
	db, err := kvrangedb.Open(dir+"/store", &kvrangedb.Options{MemtableSize: 16 << 10})
	must(t, err)
	defer db.Close()
	fs, err := fscore.Open(kvdb.New(db), fscore.Options{})
	must(t, err)
	defer fs.Close()
	w := &treeTwin{t, fs, map[string]*fscore.Node{".": fs.Root()}, map[string]*expectedInode{".": {Mode: typeDir | 0o755, Nlink: 2}}}
	_, err = fs.SetAttr(fs.Root(), fscore.Change{Fields: fscore.FieldUID | fscore.FieldGID}) // root's, whoever runs this
	must(t, err)
	w.makeNames()
	w.makeContents()
	w.file("orphan", 100<<10)
	must(t, fs.Sync())
	w.unlink("orphan")
	for name, m := range w.model {
		// The number is the one thing that the file system chooses. What is promised is that it stays.
		m.Ino, m.Contents = w.nodes[name].Ino(), summarize(m.contents)
		m.Atime, m.Mtime = [2]int64{-int64(m.Ino), 1}, [2]int64{1<<33 + int64(m.Ino), 999_999_999}
		_, err := fs.SetAttr(w.nodes[name], fscore.Change{
			Fields: fscore.FieldAtime | fscore.FieldMtime,
			Atime:  fscore.Time{Sec: m.Atime[0], Nsec: uint32(m.Atime[1])}, Mtime: fscore.Time{Sec: m.Mtime[0], Nsec: uint32(m.Mtime[1])},
		})
		must(t, err)
	}
	must(t, fs.Sync())
	return killed(t, dir), expected{Location: "DIR/store", Tree: w.model, Orphans: 1}
}
