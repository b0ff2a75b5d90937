package segstore

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// tiny makes every mechanism run within a few hundred writes of up to 2 KiB. It skips syncs, and has no upkeep in the background.
func tiny() tuning {
	return tuning{
		window: 1 << 10, ring: 8 << 10, minSegment: 4 << 10, maxSegment: 8 << 10,
		slack: 4 << 10, tailBytes: 32 << 10, tailRecords: 200, fs: host{}, newSeed: rand.Uint64,
		sector: 256, rosterEntries: 8, shardEntries: 1, smallFlushes: math.MaxInt, now: time.Now,
		memory: vfs.MachineMemory,
	}
}

func wantMention(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got error %v, want a mention of %q", err, words)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func openWith(t testing.TB, dir string, opts Options, tune tuning) *Store {
	t.Helper()
	s, err := open(dir, opts, tune)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func openTiny(t testing.TB, dir string) *Store {
	t.Helper()
	return openWith(t, dir, Options{}, tiny())
}

func keyOf(i int) []byte { return fmt.Appendf(nil, "key-%06d", i) }

func valueOf(i, size int) []byte {
	return bytes.Repeat(fmt.Appendf(nil, "<%06d>", i), size/8+1)[:size]
}

// contents maps keys to values.
type contents map[string]string

func (c contents) fill(t testing.TB, s *Store, from, to, size int) contents {
	t.Helper()
	for i := from; i < to; i++ {
		must(t, s.Store(keyOf(i), valueOf(i, size), false))
		c[string(keyOf(i))] = string(valueOf(i, size))
	}
	return c
}

func (c contents) remove(t testing.TB, s *Store, i int) {
	t.Helper()
	must(t, s.Delete(keyOf(i)))
	delete(c, string(keyOf(i)))
}

func readAll(t testing.TB, s *Store) contents {
	t.Helper()
	got := contents{}
	must(t, s.List(nil, func(key []byte) error {
		value, err := s.Retrieve(key, nil)
		got[string(key)] = string(value)
		return err
	}))
	return got
}

// check also recounts the store's accounts.
func (c contents) check(t testing.TB, s *Store) {
	t.Helper()
	if got := readAll(t, s); !maps.Equal(got, c) {
		for key, value := range got {
			if want, ok := c[key]; !ok || want != value {
				t.Fatalf("%s holds %.20q, want %.20q (present: %t)", key, value, want, ok)
			}
		}
		t.Fatalf("the store has %d keys, want %d", len(got), len(c))
	}
	must(t, c.checkAccounts(s))
}

func (c contents) checkAccounts(s *Store) error {
	var live, inSegments, total int
	for key, value := range c {
		loc := s.table.first(hashKey([]byte(key), s.seed)).location()
		if value != damaged && loc.payload() != len(key)+len(value) {
			return fmt.Errorf("%s is counted as %d bytes", key, loc.payload())
		}
		live += footprint(loc.payload(), loc.apart(), s.tune.sector)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, seg := range s.segments {
		inSegments, total = inSegments+seg.live, total+seg.size
		if seg.live+seg.tombstones+seg.framing+segmentHeaderSize > seg.size {
			return fmt.Errorf("segment %d has %d bytes, of which %d are live, %d tombstones and %d framing",
				seg.number, seg.size, seg.live, seg.tombstones, seg.framing)
		}
	}
	if sp := s.space; inSegments != live || sp.live != int64(live) || sp.total != int64(total) || sp.records != int64(len(c)) {
		return fmt.Errorf("the accounts are %+v with %d live in segments, want %d live of %d in %d records",
			sp, inSegments, live, total, len(c))
	}
	return nil
}

// image is the files of a directory.
type image map[string][]byte

func imageOf(t testing.TB, dir string) image {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := image{}
	for _, entry := range entries {
		if entry.Name() != ballastName {
			files[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name()))
			must(t, err)
		}
	}
	return files
}

func (files image) restore(t testing.TB) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, b := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), b, 0o600))
	}
	return dir
}

func (files image) wantUnchanged(t testing.TB, dir string) {
	t.Helper()
	if !maps.EqualFunc(files, imageOf(t, dir), bytes.Equal) {
		t.Fatal("the directory was changed")
	}
}

// killed returns what a kill would leave of a store just after a flush.
func killed(t testing.TB, s *Store) image {
	t.Helper()
	must(t, s.Flush())
	return imageOf(t, s.dir.name)
}

// recordOf returns the file and the offset of a key's record.
func recordOf(t testing.TB, s *Store, key []byte) (name string, offset int) {
	t.Helper()
	found, err := s.find(hashKey(key, s.seed), key)
	must(t, err)
	return segmentName(s.segmentAt(found.location()).number), found.location().offset()
}

func diskUse(t testing.TB, dir string) (size int64) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && entry.Name() != ballastName {
			size += info.Size()
		}
	}
	return size
}

var readOnly = Options{Mode: device.OpenReadOnly}
