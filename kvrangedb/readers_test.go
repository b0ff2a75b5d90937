package kvrangedb

import (
	"maps"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
)

// A store with a memtable of 1 MiB is a model, a sixteenth of the size, of one with the default.
func TestAReaderHoldsLittleThatItCannotSee(t *testing.T) {
	const memtable, written, mostHeld = 1 << 20, 25 << 20, 2 << 20
	for name, write := range map[string]func(f *fixture){
		"overwrites of packed values": func(f *fixture) {
			for i := range written / 2000 {
				f.set(numberedKey(i%10), 2000, Auto)
			}
		},
		"overwrites of direct values": func(f *fixture) {
			for i := range written / 50_000 {
				f.set(numberedKey(i%10), 50_000, Auto)
			}
		},
		"direct values that come and go": func(f *fixture) {
			for i := range written / 50_000 {
				f.set(numberedKey(1+i), 50_000, Auto)
				f.unset(numberedKey(1 + i))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := startManual(t, simkv.Config{}, Options{MemtableSize: memtable, Compression: NoCompression})
			f.set(numberedKey(0), 100, Auto)
			seen := maps.Clone(f.want)
			snapshot, err := f.NewSnapshot()
			f.must(err)
			iter, err := f.NewIter(nil)
			f.must(err)
			write(f)
			f.compact()
			if used := f.Space().Used; used > mostHeld {
				t.Errorf("%d bytes stay, of which the readers hold %d", used, f.Stats().HeldBytes)
			}
			f.must(f.holds(snapshot, seen))
			f.must(iter.Close())
			f.must(snapshot.Close())
			f.verify()
		})
	}
}

func TestStatsShowTheReaders(t *testing.T) {
	const keys, size = 1000, 1000
	f := startManual(t, simkv.Config{}, Options{Compression: NoCompression})
	f.setAll(keys, size, Auto)
	snapshot, err := f.NewSnapshot()
	f.must(err)
	f.Stats() // as a store does once a second
	f.env.clock.(*testclock.Clock).Advance(time.Minute)
	iter, err := f.NewIter(nil)
	f.must(err)
	f.setAll(keys, size, Auto)
	f.compact()
	if s := f.Stats(); s.OpenReaders != 2 || s.OldestReader != time.Minute || s.HeldBytes < keys*size || s.HeldBytes > 3*keys*size {
		t.Errorf("%d readers, the oldest for %v, hold %d bytes", s.OpenReaders, s.OldestReader, s.HeldBytes)
	}
	f.must(snapshot.Close())
	if s := f.Stats(); s.OpenReaders != 1 || s.OldestReader != 0 {
		t.Errorf("with the iterator alone, there are %d readers, the oldest for %v", s.OpenReaders, s.OldestReader)
	}
	f.must(iter.Close())
	f.compact()
	if s := f.Stats(); s.OpenReaders != 0 || s.HeldBytes != 0 {
		t.Errorf("with none, %d readers hold %d bytes", s.OpenReaders, s.HeldBytes)
	}
}
