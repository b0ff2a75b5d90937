package tablefs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, what string, err error, wants ...error) {
	t.Helper()
	for _, want := range wants {
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", what, err, want)
		}
	}
}

func requireSound(t testing.TB, db *kvrangedb.DB) {
	t.Helper()
	report, err := Check(context.Background(), db, nil)
	must(t, err)
	if len(report.Problems) > 0 {
		t.Fatalf("the check found %v", report.Problems)
	}
}

// openAt returns a file system that is checked when the test ends.
func openAt(t testing.TB, location string) *FS {
	t.Helper()
	db, err := kvrangedb.Open(location, nil)
	must(t, err)
	fsys, err := OpenDB(db, nil)
	must(t, err)
	t.Cleanup(func() {
		defer db.Close()
		fsys.Close()
		requireSound(t, db)
	})
	return fsys
}

func randomBytes(rng *rand.Rand, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32())}).Read(data)
	return data
}

// scaled returns full, or short with -short.
func scaled(full, short int) int {
	if testing.Short() {
		return short
	}
	return full
}

func nth(i int) string { return fmt.Sprintf("n%06d", i) }

func TestIOFS(t *testing.T) {
	fsys := openAt(t, "mem:")
	must(t, errors.Join(
		fsys.MkdirAll("a/b/empty", 0o755), fsys.WriteFile("a/b/small", []byte("data"), 0o644), fsys.WriteFile("zero", nil, 0o600),
		fsys.WriteFile("a/large", make([]byte, 70_000), 0o755), fsys.Link("a/large", "é b"), fsys.Symlink("b/small", "a/link")))
	must(t, fstest.TestFS(fsys, "a/b/empty", "a/b/small", "zero", "a/large", "é b", "a/link"))
}

func TestNames(t *testing.T) {
	fsys := openAt(t, "mem:")
	for _, name := range []string{"", "/a", "a/", "a//b", "../a", "a/./b"} {
		wantErr(t, name, fsys.MkdirAll(name, 0o755), fs.ErrInvalid)
		wantErr(t, name, fsys.WriteFile(name, nil, 0o644), fs.ErrInvalid)
	}
	wantErr(t, "a long name", fsys.Mkdir(strings.Repeat("n", 256), 0o755), syscall.ENAMETOOLONG)
	wantErr(t, "removing the root", fsys.RemoveAll("."), syscall.EINVAL)
	must(t, errors.Join(
		fsys.Mkdir("dir", 0o755), fsys.WriteFile("latin-\xe9", []byte("data"), 0o644),
		fsys.Symlink("/latin-\xe9", "dir/absolute"), fsys.Symlink("../../../latin-\xe9", "dir/upward"), fsys.Symlink("loop", "loop")))
	for _, name := range []string{"dir/absolute", "dir/upward"} {
		if data, err := fsys.ReadFile(name); string(data) != "data" {
			t.Errorf("%s left the file system: %q, %v", name, data, err)
		}
	}
	_, err := fsys.Stat("loop")
	wantErr(t, "a loop", err, syscall.ELOOP)
	must(t, fsys.Truncate("latin-\xe9", 1<<50))
	_, err = fsys.ReadFile("latin-\xe9")
	wantErr(t, "reading a petabyte", err, syscall.EFBIG)
}

func TestOtherDataIsRefused(t *testing.T) {
	dir := t.TempDir()
	db, err := kvrangedb.Open(dir, nil)
	must(t, err)
	must(t, db.Put([]byte("key"), []byte("value")))
	if holds, err := fsstore.Holds(db); holds || err != nil {
		t.Errorf("Holds gave %v, %v", holds, err)
	}
	must(t, db.Close())
	for range 2 { // the first refusal must not leave the store locked
		_, err = Open(dir, nil)
		wantErr(t, "Open", err, kvrangedb.ErrIncompatible)
	}
}

func TestOneUserOfAStore(t *testing.T) {
	fsys := openAt(t, "mem:")
	_, err := OpenDB(fsys.db, nil)
	wantErr(t, "a second OpenDB", err, kvrangedb.ErrLocked)
	_, err = Check(context.Background(), fsys.db, nil)
	wantErr(t, "Check", err, kvrangedb.ErrLocked)
}

func TestAReadOnlyStoreAcceptsNoWrite(t *testing.T) {
	dir := t.TempDir()
	fsys, err := Open(dir, nil)
	must(t, err)
	must(t, errors.Join(fsys.WriteFile("file", []byte("data"), 0o644), fsys.Close()))
	db, err := kvrangedb.Open(dir, &kvrangedb.Options{ReadOnly: true})
	must(t, err)
	defer db.Close()
	fsys, err = OpenDB(db, nil)
	must(t, err)
	_, err = fsys.OpenFile("file", os.O_RDWR, 0)
	wantErr(t, "opening to write", err, syscall.EROFS)
	if data, err := fsys.ReadFile("file"); string(data) != "data" || fsys.Close() != nil {
		t.Errorf("got %q, %v", data, err)
	}
}

func TestAFullStore(t *testing.T) {
	fsys := openAt(t, "sim:"+t.TempDir()+"?capacity=32MiB")
	data := randomBytes(rand.New(rand.NewPCG(1, 2)), 1<<20)
	var err error
	for i := 0; i < 100 && err == nil; i++ {
		err = fsys.WriteFile(nth(i), data, 0o644)
	}
	wantErr(t, "filling", err, syscall.ENOSPC, kvrangedb.ErrNoSpace)
	for i := range 8 {
		must(t, fsys.Remove(nth(i)))
	}
	must(t, fsys.WriteFile("again", data, 0o644))
}

func TestCloseRacesWithCallers(t *testing.T) {
	dir := t.TempDir()
	fsys, err := Open(dir, nil)
	must(t, err)
	var started, wg sync.WaitGroup
	written := make([]int64, 4)
	for i := range written {
		f, err := fsys.Create(nth(i))
		must(t, err)
		started.Add(1)
		wg.Go(func() {
			var err error
			for err == nil {
				var n int
				n, err = f.WriteString("x")
				if written[i] += int64(n); written[i] == 100 {
					started.Done()
				}
			}
			wantErr(t, "writing", err, fs.ErrClosed)
		})
	}
	started.Wait()
	must(t, fsys.Close())
	wg.Wait()
	_, err = fsys.Stat(".")
	wantErr(t, "Stat", err, fs.ErrClosed)
	wantErr(t, "a second Close", fsys.Close(), fs.ErrClosed)

	fsys = openAt(t, dir)
	for i, want := range written {
		if info, err := fsys.Stat(nth(i)); err != nil || info.Size() != want {
			t.Errorf("%d writes succeeded, and the file is %v, %v", want, info, err)
		}
	}
}

func TestReadDirWhileEntriesChange(t *testing.T) {
	fsys := openAt(t, "mem:")
	files := scaled(2500, 300)
	must(t, fsys.Mkdir("dir", 0o755))
	for i := range files {
		must(t, fsys.WriteFile("dir/"+nth(i), nil, 0o644))
	}
	dir, err := fsys.OpenFile("dir", os.O_RDONLY, 0)
	must(t, err)
	defer dir.Close()
	for i := 0; i < files; i += 10 {
		entries, err := dir.ReadDir(10)
		if err != nil || len(entries) != 10 || entries[0].Name() != nth(i) {
			t.Fatalf("at %d: %v, %v", i, entries, err)
		}
		must(t, fsys.Remove("dir/"+nth(i+9)))
	}
	_, err = dir.ReadDir(1)
	wantErr(t, "the end", err, io.EOF)
	must(t, fsys.RemoveAll("dir"))
}
