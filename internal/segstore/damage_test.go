package segstore

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

// churned returns a store with overwrites, deletes and reclaimed segments behind it.
func churned(t testing.TB) (*Store, contents) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 120, 200).fill(t, s, 60, 120, 90)
	for i := 0; i < 120; i += 7 {
		want.remove(t, s, i)
	}
	_, err := s.tidy(idle)
	must(t, err)
	return s, want
}

func TestAnyFileButASegmentCanBeLost(t *testing.T) {
	s, want := churned(t)
	must(t, s.Close())
	clean := imageOf(t, s.dir.name)
	for _, name := range []string{checkpointName, manifestName, receiptName} {
		whole := clean[name]
		flipped := bytes.Clone(whole)
		flipped[len(flipped)/2] ^= 4
		for _, b := range [][]byte{nil, {}, whole[:len(whole)-1], flipped, make([]byte, len(whole))} {
			files := maps.Clone(clean)
			if files[name] = b; b == nil {
				delete(files, name)
			}
			dir := files.restore(t)
			for range 2 {
				s := openTiny(t, dir)
				want.check(t, s)
				must(t, s.Close())
			}
		}
	}
}

// rebuilt opens files from their segments alone.
func rebuilt(t *testing.T, files image) *Store {
	t.Helper()
	delete(files, checkpointName)
	return openTiny(t, files.restore(t))
}

func reclaimDownTo(t *testing.T, s *Store, garbage int64) {
	t.Helper()
	for freed := int64(1); freed > 0; {
		var err error
		freed, err = s.reclaimBatch(garbage, nil)
		must(t, err)
	}
}

func TestTombstoneOutlivesWhatItHides(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 100, 200) // the first segment stays, with little garbage
	want.fill(t, s, 0, 1, 50)
	var passed string // the segment of the tombstone, after that of the overwrite has gone
	for round := range 3 {
		if round == 2 {
			want.remove(t, s, 0)
			passed = segmentName(s.active().number)
		}
		for range 20 {
			want.fill(t, s, 200, 201, 400)
		}
		reclaimDownTo(t, s, 1000)
	}
	files := killed(t, s)
	if files[segmentName(1)] == nil || files[passed] != nil {
		t.Fatal("the first segment went, or that of the tombstone stayed")
	}
	want.check(t, rebuilt(t, files))
}

func TestTornTailIsCutAtAnyLength(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 5, 30)
	before := killed(t, s)
	contents{}.fill(t, s, 5, 6, 30)
	name := segmentName(1)
	whole := killed(t, s)[name]
	for n := len(before[name]); n < len(whole); n += 3 {
		files := maps.Clone(before)
		files[name] = whole[:n]
		s := openTiny(t, files.restore(t))
		want.check(t, s)
		more := maps.Clone(want).fill(t, s, 9, 10, 5)
		more.check(t, openTiny(t, killed(t, s).restore(t)))
	}
}

func TestRecordInsideATornValueIsNotReplayed(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 1, 30)
	name := segmentName(1)
	record := killed(t, s)[name][segmentHeaderSize:]
	want.remove(t, s, 0)
	files := killed(t, s)
	must(t, s.Store([]byte("copy"), record, false))
	torn := killed(t, s)[name]
	torn[len(files[name])] ^= 1
	files[name] = torn
	want.check(t, openTiny(t, files.restore(t)))
}

// wantOnlyDamaged checks that the given keys fail, and that all others are right.
func wantOnlyDamaged(t *testing.T, s *Store, want contents, lost ...[]byte) {
	t.Helper()
	for key, value := range want {
		got, err := s.Retrieve([]byte(key), nil)
		if slices.ContainsFunc(lost, func(k []byte) bool { return string(k) == key }) {
			wantError(t, err, device.ErrCorrupt)
		} else if err != nil || string(got) != value {
			t.Fatalf("%s holds %.20q, %v; want %.20q", key, got, err, value)
		}
	}
}

func TestDamagedRecordFailsAloneUntilReplaced(t *testing.T) {
	for part, at := range map[string]int{"check": 0, "length": 5, "sum": 9, "key": HeaderSize + 2, "value": HeaderSize + 30} {
		t.Run(part, func(t *testing.T) {
			s, want := churned(t)
			key := keyOf(61)
			name, offset := recordOf(t, s, key)
			must(t, s.Close())
			files := imageOf(t, s.dir.name)
			files[name][offset+at] ^= 1
			s = openTiny(t, files.restore(t))
			wantOnlyDamaged(t, s, want, key)
			wantError(t, s.Store(key, nil, true), device.ErrExists)
			listed := 0
			if err := s.List(key[:4], func([]byte) error { listed++; return nil }); part != "value" {
				wantError(t, err, device.ErrCorrupt)
				listed++
			}
			if listed != len(want) {
				t.Fatalf("listed %d keys of %d", listed, len(want))
			}

			want.fill(t, s, 0, 61, 10).fill(t, s, 62, 120, 10)
			must(t, s.Reclaim(nil))
			files = killed(t, s)
			if files[name] != nil || (files[name+damagedSuffix] == nil) != (part == "value") {
				t.Fatalf("after reclaiming, the files are %v", slices.Collect(maps.Keys(files)))
			}
			wantOnlyDamaged(t, s, want, key)
			s = rebuilt(t, files)
			wantOnlyDamaged(t, s, want, key)
			want.fill(t, s, 61, 62, 10).check(t, s)
			want.check(t, openTiny(t, killed(t, s).restore(t)))
		})
	}
}

func TestUnreadableTombstoneRevivesNothing(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 200, 200)
	want.remove(t, s, 0)
	name, offset := segmentName(s.active().number), s.active().size-4
	want.fill(t, s, 300, 340, 200)
	must(t, s.Close())
	files := imageOf(t, s.dir.name)
	files[name][offset] ^= 1
	s = openTiny(t, files.restore(t))
	want.fill(t, s, 180, 200, 200).fill(t, s, 300, 340, 200)
	reclaimDownTo(t, s, 1000)
	if files = killed(t, s); files[name] != nil {
		t.Fatal("the damaged segment was not reclaimed")
	}
	want.check(t, rebuilt(t, files))
}

func TestFlushedDamageIsNeverTakenForATornTail(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 60, 200)
	clean := killed(t, s)
	first, offset := recordOf(t, s, keyOf(3))
	last, lastOffset := recordOf(t, s, keyOf(59))

	files := killed(t, s)
	files[last][lastOffset+100] ^= 1
	wantOnlyDamaged(t, openTiny(t, files.restore(t)), want, keyOf(59))

	files[last][lastOffset] ^= 1
	files[first][offset] ^= 1
	wantOnlyDamaged(t, openTiny(t, files.restore(t)), want, keyOf(3), keyOf(59))

	for what, c := range map[string]struct {
		damage func(image)
		lost   int // at most
	}{
		"header and rosters": {func(f image) { clear(f[first][offset:]) }, 20},
		"header and receipt": {func(f image) { f[last][lastOffset] ^= 1; clear(f[receiptName][receiptHeadSize:]) }, 1},
		"cut at a record":    {func(f image) { f[first] = f[first][:offset] }, 20},
		"cut tail":           {func(f image) { f[last] = f[last][:lastOffset] }, 1},
		"missing":            {func(f image) { delete(f, first) }, 20},
		"missing last":       {func(f image) { delete(f, last) }, 20},
	} {
		t.Run(what, func(t *testing.T) {
			files := imageOf(t, clean.restore(t))
			c.damage(files)
			dir := files.restore(t)
			_, err := open(dir, Options{}, tiny())
			wantError(t, err, device.ErrCorrupt)
			files.wantUnchanged(t, dir)

			s := openWith(t, dir, Options{Salvage: true}, tiny())
			got := readAll(t, s)
			for key, value := range got {
				if value != want[key] || len(got) < len(want)-c.lost {
					t.Fatalf("salvaged %d of %d keys, and %s holds %.20q", len(got), len(want), key, value)
				}
			}
			got.fill(t, s, 4, 50, 100)
			s = openTiny(t, killed(t, s).restore(t))
			must(t, s.Reclaim(nil))
			got.check(t, s)
		})
	}
}

func TestSegmentLostBehindACheckpoint(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 60, 200)
	inFile := map[string][][]byte{}
	for key := range want {
		name, _ := recordOf(t, s, []byte(key))
		inFile[name] = append(inFile[name], []byte(key))
	}
	must(t, s.Close())
	for name, keys := range inFile {
		files := imageOf(t, s.dir.name)
		delete(files, name)
		s := openTiny(t, files.restore(t))
		want := maps.Clone(want).fill(t, s, 100, 130, 200)
		wantOnlyDamaged(t, s, want, keys...)
		wantOnlyDamaged(t, openTiny(t, killed(t, s).restore(t)), want, keys...)
	}
}

func TestFileShortenedUnderAnOpenStore(t *testing.T) {
	s := openWith(t, t.TempDir(), Options{}, defaultTuning)
	contents{}.fill(t, s, 0, 3, 100_000)
	must(t, s.Flush())
	must(t, os.Truncate(filepath.Join(s.dir.name, segmentName(1)), 150_000))
	for i, want := range []error{nil, device.ErrCorrupt, device.ErrCorrupt} {
		_, err := s.Retrieve(keyOf(i), nil)
		wantError(t, err, want)
		err = errors.New("no visit ran to its end")
		s.View([][]byte{keyOf(i)}, func(_ int, value []byte, viewErr error) {
			if viewErr != nil || valueSum(value) == valueSum(valueOf(i, 100_000)) {
				err = viewErr
			}
		})
		wantError(t, err, want)
	}
	must(t, s.Delete(keyOf(2)))
	must(t, s.Reclaim(nil))
	wantOnlyDamaged(t, s, contents{string(keyOf(0)): string(valueOf(0, 100_000)), string(keyOf(1)): ""}, keyOf(1))
}

func TestSegmentOfAnotherStoreIsRefused(t *testing.T) {
	ours, theirs := openTiny(t, t.TempDir()), openTiny(t, t.TempDir())
	contents{}.fill(t, theirs, 0, 30, 200)
	files := killed(t, ours)
	files[segmentName(2)] = killed(t, theirs)[segmentName(2)]
	dir := files.restore(t)
	_, err := open(dir, Options{}, tiny())
	wantError(t, err, device.ErrCorrupt)
	files.wantUnchanged(t, dir)
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	s, _ := churned(t)
	files := killed(t, s)
	for name, b := range files {
		if name == manifestName || strings.HasSuffix(name, segmentSuffix) {
			b[8]++
		}
	}
	for range 2 {
		dir := files.restore(t)
		_, err := open(dir, Options{}, tiny())
		wantError(t, err, device.ErrIncompatible)
		files.wantUnchanged(t, dir)
		delete(files, manifestName)
	}
}
