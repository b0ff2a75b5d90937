package tablefs_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// A pair is a writer and its replica on one device.
type pair struct {
	t                   *testing.T
	dev                 device.Device
	writerDB, replicaDB *kvrangedb.DB
	writer, replica     *tablefs.FS
}

func newPair(t *testing.T) *pair {
	p := &pair{t: t}
	dev, err := device.Open("mem:", device.OpenOrCreate)
	p.ok(err)
	p.dev = dev
	t.Cleanup(func() { dev.Close() })
	open := func(opts kvrangedb.Options) (*kvrangedb.DB, *tablefs.FS) {
		db, err := kvrangedb.OpenDevice(dev, &opts)
		p.ok(err)
		fsys, err := tablefs.OpenDB(db, nil)
		p.ok(err)
		t.Cleanup(func() { _, _ = fsys.Close(), db.Close() })
		return db, fsys
	}
	p.writerDB, p.writer = open(kvrangedb.Options{Shared: true})
	p.replicaDB, p.replica = open(kvrangedb.Options{ReadOnly: true})
	return p
}

func (p *pair) ok(errs ...error) {
	p.t.Helper()
	if err := errors.Join(errs...); err != nil {
		p.t.Fatal(err)
	}
}

// publish takes the results of the writer's calls, and lets the replica catch up with them.
func (p *pair) publish(errs ...error) {
	p.t.Helper()
	p.ok(errors.Join(errs...), p.writer.Sync(), p.replicaDB.Refresh())
}

func (p *pair) open(fsys *tablefs.FS, name string, flag int) *tablefs.File {
	p.t.Helper()
	f, err := fsys.OpenFile(name, flag, 0o644)
	p.ok(err)
	return f
}

func (p *pair) wantNames(dir, want string) {
	p.t.Helper()
	infos, err := p.replica.ReadDirInfo(dir)
	p.ok(err)
	var names []string
	for _, info := range infos {
		names = append(names, info.Name())
	}
	if got := strings.Join(names, " "); got != want {
		p.t.Fatalf("%s holds %q, want %q", dir, got, want)
	}
}

func (p *pair) wantContents(f *tablefs.File, want []byte) {
	p.t.Helper()
	info, err := f.Stat()
	p.ok(err)
	got, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<30))
	if err != nil || !bytes.Equal(got, want) || info.Size() != int64(len(want)) {
		p.t.Fatalf("read %d bytes of %d, %.20q, want %d, %.20q: %v", len(got), info.Size(), got, len(want), want, err)
	}
}

func TestReplicaFollowsNames(t *testing.T) {
	p := newPair(t)
	w := p.writer
	p.wantNames(".", "")
	if _, err := p.replica.Stat("a/b/f"); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	p.publish(w.MkdirAll("a/b", 0o755), w.WriteFile("a/b/f", []byte("one"), 0o644), w.Chmod(".", 0o700))
	if info, err := p.replica.Stat("."); err != nil || info.Mode().Perm() != 0o700 {
		t.Fatalf("the root is %v: %v", info, err)
	}
	f, dir := p.open(p.replica, "a/b/f", os.O_RDONLY), p.open(p.replica, "a/b", os.O_RDONLY)

	p.publish(w.Rename("a/b", "b"), w.Rename("a", "b/a"), w.Rename("b/f", "b/a/g"), w.WriteFile("b/a/g", []byte("moved"), 0o644))
	p.wantContents(f, []byte("moved"))
	p.wantNames(".", "b")
	if _, err := p.replica.Stat("a/b"); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the old name gives %v", err)
	}
	if entries, err := dir.ReadDir(0); err != nil || len(entries) != 1 || entries[0].Name() != "a" {
		t.Fatalf("the moved directory holds %v: %v", entries, err)
	}

	p.publish(w.Link("b/a/g", "h"))
	if info, err := f.Stat(); err != nil || info.Sys().(*tablefs.Stat).Nlink != 2 {
		t.Fatalf("after a link: %v, %v", info, err)
	}
	p.publish(w.RemoveAll("b"))
	p.wantContents(f, []byte("moved"))

	p.publish(w.WriteFile("new", []byte("two"), 0o644), w.Rename("new", "h"))
	p.wantContents(p.open(p.replica, "h", os.O_RDONLY), []byte("two"))
	_, readErr := f.ReadAt(make([]byte, 1), 0)
	_, statErr := f.Stat()
	_, listErr := dir.ReadDir(0)
	for _, err := range []error{readErr, statErr, listErr} {
		if !errors.Is(err, syscall.ESTALE) {
			t.Errorf("a file that is gone gives %v", err)
		}
	}
}

func TestReplicaFollowsContents(t *testing.T) {
	p := newPair(t)
	want := bytes.Repeat([]byte("0123456789a"), 200_000)
	p.publish(p.writer.WriteFile("f", want, 0o644))
	w, f := p.open(p.writer, "f", os.O_RDWR), p.open(p.replica, "f", os.O_RDONLY)
	p.wantContents(f, want)

	_, err := w.WriteAt([]byte("over"), 1<<20)
	copy(want[1<<20:], "over")
	p.publish(err, w.Insert([]byte("in"), 0), p.writerDB.Compact(context.Background()))
	want = append([]byte("in"), want...)
	p.wantContents(f, want)

	p.publish(w.Truncate(100))
	if end, err := f.Seek(0, io.SeekEnd); err != nil || end != 100 {
		t.Fatalf("the end is at %d: %v", end, err)
	}
	p.wantContents(f, want[:100])
}

// Each version of both files is one byte repeated, so a read that joins two versions shows.
func TestReplicaNeverMixesVersions(t *testing.T) {
	p := newPair(t)
	version := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 300_000+i*10_000) }
	p.publish(p.writer.WriteFile("edited", version(1), 0o644), p.writer.WriteFile("replaced", version(1), 0o644))
	var done atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer done.Store(true)
	for _, name := range []string{"edited", "replaced"} {
		readers.Go(func() {
			for last := byte(0); !done.Load(); {
				data, err := p.replica.ReadFile(name)
				if err != nil || len(data) == 0 || data[0] < last || bytes.Count(data, data[:1]) != len(data) {
					t.Errorf("%s after version %d: %d bytes, %.4q: %v", name, last, len(data), data, err)
					return
				}
				last = data[0]
			}
		})
	}
	checked, err := kvrangedb.OpenDevice(p.dev, &kvrangedb.Options{ReadOnly: true})
	p.ok(err)
	readers.Go(func() {
		defer checked.Close()
		// It moves on in the middle of each check.
		opts := &tablefs.CheckOptions{Progress: func(_, _ int64) { _ = checked.Refresh() }}
		for !done.Load() {
			if report, err := tablefs.Check(context.Background(), checked, opts); err != nil || len(report.Problems) > 0 {
				t.Errorf("the check found %v: %v", report, err)
				return
			}
		}
	})
	w := p.open(p.writer, "edited", os.O_RDWR)
	for i := 2; i < 30; i++ {
		_, err := w.WriteAt(version(i), 0)
		p.publish(err, w.Insert([]byte{byte(i)}, 70_000), w.Truncate(200_000))
		p.publish(p.writer.WriteFile("new", version(i), 0o644), p.writer.Rename("new", "replaced"))
		if i%8 == 0 {
			p.ok(p.writerDB.Compact(context.Background()))
		}
	}
}
