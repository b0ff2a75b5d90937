package segstore

import (
	"maps"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
)

// firstFormat returns a directory as the first release leaves it after a kill. Those that it did write are in api/frozen.
func firstFormat() (image, contents) {
	const seed, segments, perSegment = 1, 3, 100
	files, want := image{}, contents{}
	var end position
	for number := uint32(1); number <= segments; number++ {
		b := encodeSegmentHeader(firstVersion, seed, number)
		add := func(h header, key, value []byte) {
			b = append(append(b, h.encode(new(headBuffer), key, seed, positionOf(number, len(b)))...), value...)
			b = append(b, zeros[:roundUp(len(b), alignment)-len(b)]...)
		}
		for i := int(number) * perSegment; i < int(number+1)*perSegment; i++ {
			key, value := keyOf(i), valueOf(i, i%200)
			add(header{keyLen: len(key), valueLen: len(value), aux: valueSum(value)}, key, value)
			want[string(key)] = string(value)
		}
		if number < segments {
			add(header{kind: kindEnd}, nil, nil)
		}
		files[segmentName(number)], end = b, positionOf(number, len(b))
	}
	files[manifestName] = envelope{firstVersion, seed, make([]byte, 8)}.wrap(manifestMagic)
	files[receiptName] = envelope{firstVersion, seed, le.AppendUint64(nil, uint64(end))}.wrap(receiptMagic)
	return files, want
}

func TestRaisingSurvivesACrashAtEveryCall(t *testing.T) {
	files, want := firstFormat()
	for calls, raised := 1, false; !raised; calls++ {
		disk, left := faultfs.Holding(uint64(calls), files), calls
		disk.SetHook(func(op faultfs.Op, _ string) error {
			if op != faultfs.Read {
				left--
			}
			if left <= 0 {
				return faultfs.ErrDown
			}
			return nil
		})
		if s, err := withRealSectors(disk, Options{}); err == nil {
			raised = s.Reclaim(nil) == nil && left > 0
			_ = s.Close() // it fails from the crash on
		}
		disk.CutPower()
		disk.SetHook(nil)
		s, err := withRealSectors(disk, Options{})
		must(t, err)
		want.check(t, s)
		must(t, s.Close())
	}
}

func TestReclaimProtectsARaisedDirectory(t *testing.T) {
	files, want := firstFormat()
	disk := faultfs.Holding(1, files)
	s, err := withRealSectors(disk, readOnly)
	must(t, err)
	want.check(t, s)
	must(t, s.Close())
	if !maps.EqualFunc(files, disk.Files(), slices.Equal) {
		t.Fatal("a reader changed the directory")
	}

	s, err = withRealSectors(disk, Options{})
	must(t, err)
	must(t, s.Close())
	if version := le.Uint32(disk.Files()[manifestName][len(manifestMagic):]); version != formatVersion {
		t.Fatalf("a writer left format %d", version)
	}

	s, err = withRealSectors(disk, Options{})
	must(t, err)
	must(t, s.Reclaim(nil))
	sp := specimen{want: want, extents: map[string]extent{}}
	for key := range want {
		sp.extents[key] = extentOf(s, key)
	}
	must(t, s.Close())
	disk.Remove(checkpointName)
	sp.files = disk.Files()
	delete(sp.files, ballastName)
	for name, b := range sp.files {
		for at := 0; at < len(b); at += sectorSize {
			disk := faultfs.Holding(1, sp.files)
			disk.Spoil(name, at, sectorSize, false)
			sp.survive(t, disk, extent{name, span{at, at + sectorSize}}, device.ErrCorrupt)
		}
	}
}
