package segstore

import (
	"bytes"
	"errors"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
)

// checksummed gives b a valid trailing checksum, so that fuzzing gets past it.
func checksummed(b []byte) []byte {
	if len(b) < 8 {
		return b
	}
	body := bytes.Clone(b[:len(b)-8])
	return le.AppendUint64(body, xxh3.Hash(body))
}

func closedImage(f *testing.F) (image, contents, uint64) {
	s, want := churned(f)
	must(f, s.Close())
	return imageOf(f, s.dir.name), want, s.seed
}

func FuzzRecord(f *testing.F) {
	for _, h := range []header{{keyLen: hashSize}, {kind: kindTombstone, keyLen: hashSize}, {kind: kindLost, keyLen: hashSize}} {
		f.Add(append(h.encode(new(headBuffer), make([]byte, hashSize), 1, 2), 0, 0, 0))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if b = bytes.Clone(b); len(b) >= HeaderSize && len(b) >= HeaderSize+int(b[4]) {
			le.PutUint32(b, uint32(xxh3.HashSeed(b[4:HeaderSize+int(b[4])], 1^2)))
		}
		h, ok := decodeHeader(b, 1, 2)
		if ok && (!bytes.HasPrefix(b, h.encode(new(headBuffer), h.key(b), 1, 2)) || len(h.value(b)) != h.valueLen) {
			t.Fatalf("%x decodes to %+v, which encodes otherwise", b, h)
		}
	})
}

func FuzzManifestAndReceipt(f *testing.F) {
	files, _, seed := closedImage(f)
	f.Add(files[manifestName][:len(files[manifestName])/2])
	f.Add(files[receiptName])
	f.Fuzz(func(t *testing.T, b []byte) {
		b = checksummed(b)
		m, err := decodeManifest(b)
		if err == nil && m.rostersFrom > 0 {
			if again, err := decodeManifest(m.encode(sectorSize)); err != nil || !reflect.DeepEqual(again, m) {
				t.Fatalf("%x decodes to %+v, which encodes to %+v, %v", b, m, again, err)
			}
		}
		if err != nil && !errors.Is(err, device.ErrIncompatible) {
			wantError(t, err, device.ErrCorrupt)
		}
		if receipt := decodeReceipt(b, seed); !receipt.durable.valid() {
			t.Fatalf("the receipt is %+v", receipt)
		}
	})
}

func FuzzRoster(f *testing.F) {
	r := roster{span: span{segmentHeaderSize, 9000}}
	r.add(hash{1, 2}, 40, header{keyLen: 4, valueLen: 100})
	r.add(hash{3, 4}, 4096, header{kind: kindApart, keyLen: 4})
	r.add(hash{5, 6}, 8192, header{kind: kindTombstone, keyLen: 4})
	f.Add(r.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, ok := decodeRoster(b); ok {
			if again, _ := decodeRoster(r.encode()); !reflect.DeepEqual(again, r) {
				t.Fatalf("%x decodes to %+v, which encodes to %+v", b, r, again)
			}
		}
	})
}

func FuzzCheckpoint(f *testing.F) {
	files, _, seed := closedImage(f)
	whole := files[checkpointName]
	length := int(le.Uint32(whole[len(whole)-summaryLengthSize:]))
	entries := whole[:len(whole)-summaryLengthSize-length]
	f.Add(entries, whole[len(entries)+preambleSize:len(whole)-summaryLengthSize-8])
	f.Fuzz(func(t *testing.T, entries, body []byte) {
		summary := envelope{formatVersion, seed, body}.wrap(checkpointMagic)
		format1 := checksummed(slices.Concat(preamble(checkpointMagic, firstVersion, seed), body))
		for _, b := range [][]byte{le.AppendUint32(slices.Concat(entries, summary), uint32(len(summary))), format1} {
			cp, _ := readSummary(bytes.NewReader(b), int64(len(b)), seed)
			for i, sh := range cp.shards {
				if got, ok := cp.readShard(bytes.NewReader(b), i); ok && len(got) != sh.entries {
					t.Fatalf("shard %d has %d entries, and not %d", i, len(got), sh.entries)
				}
			}
		}
	})
}

// FuzzDirectory damages one file. The store is then refused, or each key reads right or fails.
func FuzzDirectory(f *testing.F) {
	clean, want, _ := closedImage(f)
	names := slices.Sorted(maps.Keys(clean))
	for i := range names {
		f.Add(uint8(i), uint16(40*i), []byte("damage"), i%2 == 0, i%3 == 0)
	}
	f.Fuzz(func(t *testing.T, file uint8, offset uint16, junk []byte, cut, rebuild bool) {
		files, name := maps.Clone(clean), names[int(file)%len(names)]
		b := bytes.Clone(files[name])
		at := int(offset) % max(1, len(b))
		if end := at + copy(b[at:], junk); cut {
			b = b[:end]
		}
		if files[name] = b; rebuild {
			delete(files, checkpointName)
		}
		s, err := open(files.restore(t), Options{}, tiny())
		if errors.Is(err, device.ErrCorrupt) || errors.Is(err, device.ErrIncompatible) {
			return
		}
		must(t, err)
		defer s.Close()
		must(t, s.Reclaim(nil))
		for i := range 120 {
			got, err := s.Retrieve(keyOf(i), nil)
			if value, present := want[string(keyOf(i))]; !present {
				wantError(t, err, device.ErrNotFound)
			} else if err != nil || string(got) != value {
				wantError(t, err, device.ErrCorrupt)
			}
		}
	})
}
