package frozen

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const expectedName = "expected.json"

// expected is what an archive holds. Old archives are read with it, so it may only gain fields.
type expected struct {
	// Location has DIR in place of the directory that the archive is unpacked in.
	Location string
	Stores   []expectedStore           `json:",omitempty"`
	Spaces   map[string]expectedSpace  `json:",omitempty"`
	Tree     map[string]*expectedInode `json:",omitempty"`
	Orphans  int64                     `json:",omitempty"`
}

type expectedStore struct {
	Name       string
	Checkpoint bool
	// Records is in key order. Absent has keys that were deleted, or whose commit was lost.
	Records []record
	Absent  [][]byte
}

type record struct {
	Key, Tag []byte
	Value    summary
}

type expectedSpace struct {
	Contents  summary
	Allocated int64
}

// A summary stands for bytes.
type summary struct {
	Size int
	Sum  string
}

func summarize(b []byte) summary {
	sum := sha256.Sum256(b)
	return summary{len(b), hex.EncodeToString(sum[:6])}
}

func (e *expected) in(dir string) string { return strings.ReplaceAll(e.Location, "DIR", dir) }

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// files maps slash-separated paths to contents.
type files map[string][]byte

func readFiles(dir string) (files, error) {
	found := files{}
	return found, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			found[name], err = os.ReadFile(filepath.Join(dir, name))
		}
		return err
	})
}

func (f files) equal(other files) bool { return maps.EqualFunc(f, other, bytes.Equal) }

// restore writes the files into a new directory.
func (f files) restore(t *testing.T) (dir string) {
	dir = t.TempDir()
	for name, contents := range f {
		path := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, contents, 0o600))
	}
	return dir
}

// untouched requires that do leaves every byte in dir as it was.
func untouched(t *testing.T, dir string, do func()) {
	t.Helper()
	before, err := readFiles(dir)
	must(t, err)
	do()
	if after, err := readFiles(dir); err != nil || !after.equal(before) {
		t.Errorf("the files have changed (%v)", err)
	}
}

func pack(t *testing.T, f files, want expected) []byte {
	text, err := json.Marshal(want)
	must(t, err)
	f[expectedName] = text
	var archive bytes.Buffer
	zipped, err := gzip.NewWriterLevel(&archive, gzip.BestCompression)
	must(t, err)
	w := tar.NewWriter(zipped)
	for _, name := range slices.Sorted(maps.Keys(f)) {
		must(t, w.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(f[name]))}))
		_, err := w.Write(f[name])
		must(t, err)
	}
	must(t, w.Close(), zipped.Close())
	return archive.Bytes()
}

func unpack(t *testing.T, path string) (f files, want expected) {
	archive, err := os.ReadFile(path)
	must(t, err)
	zipped, err := gzip.NewReader(bytes.NewReader(archive))
	must(t, err)
	f = files{}
	for r := tar.NewReader(zipped); ; {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		f[header.Name], err = io.ReadAll(r)
		must(t, err)
	}
	must(t, json.Unmarshal(f[expectedName], &want))
	return f, want
}
