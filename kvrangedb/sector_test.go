package kvrangedb

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

const diskSector = 4096

// sectorTrial damages each sector of a closed directory store in turn.
type sectorTrial struct {
	*testing.T
	dir     string
	want    map[string][]byte // the store's values
	records map[string][]byte // the device's
}

func (s sectorTrial) must(errs ...error) {
	s.Helper()
	if err := errors.Join(errs...); err != nil {
		s.Fatal(err)
	}
}

// contents returns the values of a store that is intact.
func (s sectorTrial) contents(db *DB) map[string][]byte {
	it, err := db.NewIter(nil)
	s.must(err)
	values := map[string][]byte{}
	for key, value := range it.All() {
		values[string(key)] = bytes.Clone(value)
	}
	s.must(it.Err(), it.Close())
	return values
}

func (s sectorTrial) run() {
	dev, err := simkv.OpenDir(s.dir, simkv.Config{}, device.OpenReadOnly)
	s.must(err)
	s.records = map[string][]byte{}
	for _, key := range dev.Keys() {
		s.records[string(key)], err = dev.Retrieve(key, nil)
		s.must(err)
	}
	s.must(dev.Close(), os.Remove(filepath.Join(s.dir, "simkv.ballast")))
	entries, err := os.ReadDir(s.dir)
	s.must(err)
	sectors, harmless := 0, 0
	for _, entry := range entries {
		b, err := os.ReadFile(filepath.Join(s.dir, entry.Name()))
		s.must(err)
		for at := 0; at < len(b); at, sectors = at+diskSector, sectors+1 {
			dir, spoiled := s.TempDir(), bytes.Clone(b)
			clear(spoiled[at:min(at+diskSector, len(b))])
			s.must(os.CopyFS(dir, os.DirFS(s.dir)), os.WriteFile(filepath.Join(dir, entry.Name()), spoiled, 0o600))
			lost, err := s.survive(dir)
			if err != nil {
				s.Errorf("with zeros at offset %d of %s: %v", at, entry.Name(), err)
			}
			if lost == 0 {
				harmless++
			}
			s.must(os.RemoveAll(dir))
		}
	}
	if s.Logf("%d keys; %d of %d sectors cost none", len(s.want), harmless, sectors); harmless == sectors {
		s.Error("no sector held a value")
	}
}

// touched returns what the device's records held that can no longer be read.
func (s sectorTrial) touched(dir string) (records [][]byte, err error) {
	dev, err := simkv.OpenDir(dir, simkv.Config{}, device.OpenReadOnly)
	if err != nil {
		return nil, err
	}
	for key, value := range s.records {
		if _, err := dev.Retrieve([]byte(key), nil); err != nil {
			records = append(records, value)
		}
	}
	return records, dev.Close()
}

// survive opens a damaged store, replaces the values that it has lost, and returns how many those were.
func (s sectorTrial) survive(dir string) (lost int, err error) {
	touched, err := s.touched(dir)
	if err != nil {
		return 0, err
	}
	db, err := Open(dir, &Options{MustExist: true})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	want := maps.Clone(s.want)
	for _, key := range slices.Sorted(maps.Keys(want)) {
		// A record has the value's key in it, or is one of several pieces of the value.
		holds := func(record []byte) bool {
			piece := record[len(record)/2:]
			return bytes.Contains(record, []byte(key)) || len(piece) > 32 && bytes.Contains(want[key], piece[:32])
		}
		switch got, err := db.Get([]byte(key)); {
		case err == nil && bytes.Equal(got, want[key]):
			continue
		case !errors.Is(err, ErrCorrupt) || !slices.ContainsFunc(touched, holds):
			return lost, errors.Join(fmt.Errorf("%q reads as %d bytes, and has %d", key, len(got), len(want[key])), err)
		}
		if lost++; lost%2 == 0 {
			want[key], err = []byte("again"), db.Put([]byte(key), []byte("again"))
		} else {
			err = db.Delete([]byte(key))
			delete(want, key)
		}
		if err != nil {
			return lost, err
		}
	}
	if err := db.Compact(s.Context()); err != nil {
		return lost, err
	}
	if got := s.contents(db); !maps.EqualFunc(got, want, bytes.Equal) {
		return lost, fmt.Errorf("a scan gives %d keys, which are not the %d stored", len(got), len(want))
	}
	return lost, nil
}

func TestEverySectorOfADirectoryStore(t *testing.T) {
	s := sectorTrial{T: t, dir: t.TempDir()}
	random := rand.NewChaCha8([32]byte{})
	for round := range 3 {
		db, err := Open(s.dir, nil)
		s.must(err)
		for i := round; i < 300; i += round + 1 {
			key, value := fmt.Appendf(nil, "key/%04d", i), make([]byte, []int{10, 60, 300}[i%3]+i%50/49*6000)
			_, _ = random.Read(value) // it never fails
			if s.must(db.Put(key, value)); i%7 == round {
				s.must(db.Delete(key))
			}
		}
		s.must(db.DeleteRange(fmt.Appendf(nil, "key/0%d1", round), fmt.Appendf(nil, "key/0%d2", round)))
		s.want = s.contents(db)
		s.must(db.Close())
	}
	s.run()
}

func TestEverySectorOfAnUpgradedStore(t *testing.T) {
	const largest = 16 << 10 // larger values would only add sectors that are all alike
	s := sectorTrial{T: t, dir: t.TempDir()}
	s.unpack("../api/frozen/testdata/v1/clean.tar.gz")
	db, err := Open(s.dir, &Options{MustExist: true})
	s.must(err)
	for key, value := range s.contents(db) {
		if len(value) > largest {
			s.must(db.Delete([]byte(key)))
		}
	}
	s.want = s.contents(db)
	s.must(db.Compact(t.Context()), db.Close())
	s.run()
}

// unpack takes the store out of a frozen archive.
func (s sectorTrial) unpack(path string) {
	archive, err := os.ReadFile(path)
	s.must(err)
	zipped, err := gzip.NewReader(bytes.NewReader(archive))
	s.must(err)
	for r := tar.NewReader(zipped); ; {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		s.must(err)
		if name, ok := strings.CutPrefix(header.Name, "store/"); ok {
			b, err := io.ReadAll(r)
			s.must(err, os.WriteFile(filepath.Join(s.dir, name), b, 0o600))
		}
	}
}
