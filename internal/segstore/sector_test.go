package segstore

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
)

const specimenKeys = 400

// withRealSectors opens a small store whose sectors have their real size.
func withRealSectors(disk *faultfs.Disk, opts Options) (*Store, error) {
	tune := tiny()
	tune.sector, tune.rosterEntries = sectorSize, defaultTuning.rosterEntries
	tune.window, tune.ring, tune.minSegment, tune.maxSegment = 4<<10, 64<<10, 24<<10, 24<<10
	tune.fs, tune.manual, tune.newSeed = disk, true, func() uint64 { return 1 }
	return open("specimen", opts, tune)
}

// extent is the bytes of a record.
type extent struct {
	name string
	span
}

func (e extent) overlaps(other extent) bool {
	return e.name == other.name && e.from < other.to && other.from < e.to
}

func extentOf(s *Store, key string) extent {
	loc := s.table.first(hashKey([]byte(key), s.seed)).location()
	return extent{segmentName(s.segmentAt(loc).number), span{loc.offset(), loc.offset() + loc.size()}}
}

// specimen is the files of a store with every kind of record, where each key has older values to fall back to.
type specimen struct {
	files   image
	want    contents
	extents map[string]extent
}

func newSpecimen(t *testing.T, closed bool) specimen {
	disk := faultfs.New(1)
	s, err := withRealSectors(disk, Options{})
	must(t, err)
	random, want := rand.New(rand.NewPCG(1, 2)), contents{}
	for step := range 3 * specimenKeys {
		i, value := random.IntN(specimenKeys), valueOf(step, random.IntN(2<<random.IntN(8)))
		switch {
		case step%200 == 150:
			must(t, s.StoreApart(keyOf(i), value, false))
		case step%300 == 100:
			value = valueOf(step, 9000)
			must(t, s.Store(keyOf(i), value, false))
		case step%4 == 3:
			want.remove(t, s, i)
			continue
		default:
			must(t, s.Store(keyOf(i), value, false))
		}
		want[string(keyOf(i))] = string(value)
	}
	must(t, s.Flush())
	sp := specimen{want: want, extents: map[string]extent{}}
	for key := range want {
		sp.extents[key] = extentOf(s, key)
	}
	if !closed {
		disk.Kill()
	}
	if err := s.Close(); closed {
		must(t, err)
	}
	sp.files = disk.Files()
	delete(sp.files, ballastName)
	return sp
}

// wantRight fails unless every key reads right, or with the given error if its record is in the sector.
func (sp specimen) wantRight(t *testing.T, s *Store, sector extent, failure error) (lost []int) {
	t.Helper()
	for i := range specimenKeys {
		key := string(keyOf(i))
		value, present := sp.want[key]
		got, err := s.Retrieve(keyOf(i), nil)
		switch {
		case present && err == nil && string(got) == value, !present && errors.Is(err, device.ErrNotFound):
		case present && errors.Is(err, failure) && sp.extents[key].overlaps(sector):
			lost = append(lost, i)
		default:
			t.Fatalf("with %v damaged, %s reads %.20q, %v; want %.20q (present: %t)", sector, key, got, err, value, present)
		}
	}
	return lost
}

// survive takes a store with a damaged sector through reading, writing, reclaiming and the loss of its checkpoint.
func (sp specimen) survive(t *testing.T, disk *faultfs.Disk, sector extent, failure error) {
	reopen := func(opts Options) *Store {
		s, err := withRealSectors(disk, opts)
		if err != nil {
			t.Fatalf("with %v damaged: %v", sector, err)
		}
		return s
	}
	s := reopen(readOnly)
	sp.wantRight(t, s, sector, failure)
	must(t, s.Close())

	s = reopen(Options{})
	want := maps.Clone(sp.want).fill(t, s, specimenKeys, specimenKeys+3, 10)
	must(t, s.Flush())
	if err := s.Reclaim(nil); !errors.Is(err, syscall.EIO) {
		must(t, err)
	}
	wantSoundSmallFiles(t, disk, sector)
	must(t, s.Close())

	disk.Remove(checkpointName)
	s = reopen(Options{})
	for _, i := range sp.wantRight(t, s, sector, failure) {
		if want.remove(t, s, i); i%2 == 0 {
			want.fill(t, s, i, i+1, 20)
		}
	}
	must(t, s.Reclaim(nil))
	want.check(t, s)
	must(t, s.Close())
}

func wantSoundSmallFiles(t *testing.T, disk *faultfs.Disk, sector extent) {
	t.Helper()
	dir, err := openDirectory(disk, "specimen", device.OpenReadOnly)
	must(t, err)
	r := recovery{Store: &Store{dir: dir}}
	m, err := r.identify()
	must(t, err)
	r.seed = m.seed
	cp := r.readCheckpoint()
	for i := range cp.shards {
		_, ok := cp.readShard(r.pending.file, i)
		r.needsCheckpoint = r.needsCheckpoint || !ok
	}
	r.pending.close()
	b, err := dir.readReceipt()
	if r.staleManifest || r.needsCheckpoint || decodeReceipt(b, m.seed).unlisted == nil {
		t.Fatalf("%v did not heal: %v", sector, err)
	}
}

func TestEverySectorInTurn(t *testing.T) {
	for _, closed := range []bool{false, true} {
		sp := newSpecimen(t, closed)
		for _, c := range []struct {
			how  string
			size int
		}{{"zeroed", 4096}, {"garbled", 4096}, {"unreadable", 4096}, {"zeroed", 512}, {"garbled", 512}} {
			if c.size == 512 && (testing.Short() || closed != (c.how == "garbled")) {
				continue
			}
			t.Run(fmt.Sprintf("closed=%t/%s/%d", closed, c.how, c.size), func(t *testing.T) {
				sectors := 0
				for _, name := range slices.Sorted(maps.Keys(sp.files)) {
					for at := 0; at < len(sp.files[name]); at, sectors = at+c.size, sectors+1 {
						disk, failure := faultfs.Holding(1, sp.files), device.ErrCorrupt
						if c.how == "unreadable" {
							disk.FailPage(name, at)
							failure = syscall.EIO
						} else {
							disk.Spoil(name, at, c.size, c.how == "garbled")
						}
						sp.survive(t, disk, extent{name, span{at, at + c.size}}, failure)
					}
				}
				t.Logf("%d sectors in %d files", sectors, len(sp.files))
			})
		}
	}
}

func TestReadThatFailsWhileOpeningLosesNothing(t *testing.T) {
	sp := newSpecimen(t, false)
	for name, b := range sp.files {
		for at := 0; at < len(b); at += pageSize {
			disk := faultfs.Holding(1, sp.files)
			disk.FailPage(name, at)
			s, err := withRealSectors(disk, Options{})
			must(t, err)
			_ = s.Reclaim(nil) // it fails if the page is needed
			disk.FailReads(0)
			sp.want.check(t, s)
			must(t, s.Close())
		}
	}
}

func TestPageIsGivenUpOnlyAfterMinutesOnADiskThatWorks(t *testing.T) {
	for _, syncsFail := range []bool{false, true} {
		disk := faultfs.New(1)
		s, want := halfDead(t, disk)
		now := time.Unix(1, 0)
		s.tune.now = func() time.Time { return now }
		bad := extent{segmentName(2), span{pageSize, 2 * pageSize}}
		var touched [][]byte
		for key := range want {
			if extentOf(s, key).overlaps(bad) {
				touched = append(touched, []byte(key))
			}
		}
		disk.FailPage(bad.name, bad.from)
		disk.SetHook(func(op faultfs.Op, name string) error {
			if syncsFail && op == faultfs.SyncFile && name == receiptName {
				return syscall.EIO
			}
			return nil
		})
		tryFor := func(tries int, pause time.Duration) (err error) {
			for range tries {
				now = now.Add(pause)
				err = s.Reclaim(nil)
			}
			return err
		}
		wantError(t, tryFor(10, time.Second), syscall.EIO)
		wantError(t, tryFor(10, time.Hour), syscall.EIO)
		if err := tryFor(6, time.Minute); syncsFail {
			wantError(t, err, syscall.EIO)
			disk.FailReads(0)
			want.check(t, s)
		} else {
			must(t, err)
			wantOnlyDamaged(t, s, want, touched...)
		}
	}
}

func TestOutageGivesUpNoPage(t *testing.T) {
	var pages badPages
	for minute := range 20 {
		for page := range maxBadPages + 1 {
			if pages.noteFailure(positionOf(1, page*pageSize), time.Unix(int64(60*minute), int64(page)), func() bool { return true }) {
				t.Fatalf("page %d was given up in minute %d", page, minute)
			}
		}
	}
}

func TestRecordsKeptApartShareNoSector(t *testing.T) {
	disk := faultfs.New(1)
	s, err := withRealSectors(disk, Options{})
	must(t, err)
	want, sizes := contents{}, []int{0, 100, sectorSize - HeaderSize - len(keyOf(0)), 5000}
	for i := range 200 {
		if want.fill(t, s, i, i+1, 37*i%500); i%10 < 2 {
			must(t, s.StoreApart(keyOf(i), valueOf(i, sizes[i%len(sizes)]), false))
			want[string(keyOf(i))] = string(valueOf(i, sizes[i%len(sizes)]))
		}
	}
	wantApart := func() {
		t.Helper()
		must(t, s.Flush())
		files := disk.Files()
		for i := 0; i < 200; i += 1 + 8*(i%2) {
			e := extentOf(s, string(keyOf(i)))
			if rest := files[e.name][e.to:roundUp(e.to, sectorSize)]; e.from%sectorSize != 0 || !bytes.HasPrefix(zeros[:], rest) {
				t.Fatalf("key %d is at %v, and followed by %.20q", i, e, rest)
			}
		}
		want.check(t, s)
	}
	wantApart()
	for round := range 2 {
		if round == 0 {
			disk.Kill()
		}
		_ = s.Close() // after a kill it only unmaps
		s, err = withRealSectors(disk, Options{})
		must(t, err)
		oldest := s.segments[0].number
		for i := 5; i < 200; i += 10 {
			want.fill(t, s, i, i+4, 400)
		}
		reclaimDownTo(t, s, 0)
		if s.segments[0].number == oldest || s.space.garbage() > int64(len(s.segments)*(segmentHeaderSize+endSize)) {
			t.Fatalf("segment %d is the oldest, and %d bytes are garbage", oldest, s.space.garbage())
		}
		wantApart()
	}
	must(t, s.Close())
}

func TestRostersTakeAboutOnePercent(t *testing.T) {
	for size, perMille := range map[int]int64{1000: 13, 4000: 4} {
		disk, syncs := faultfs.New(1), 0
		tune := defaultTuning
		tune.fs, tune.manual = disk, true
		s := openWith(t, "store", Options{}, tune)
		contents{}.fill(t, s, 0, 5<<20/size, size)
		must(t, s.Flush())
		if sp := s.space; (sp.total-sp.live)*1000 > sp.live*perMille {
			t.Errorf("%d bytes in values of %d take %d", sp.live, size, sp.total)
		}
		disk.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.SyncFile || op == faultfs.SyncDir {
				syncs++
			}
			return nil
		})
		for i := range 100 {
			contents{}.fill(t, s, i, i+1, size)
			must(t, s.Flush())
		}
		if syncs != 100 {
			t.Errorf("100 flushes took %d syncs", syncs)
		}
	}
}
