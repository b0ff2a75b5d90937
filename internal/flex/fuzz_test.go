package flex

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

func onlyCorrupt(t *testing.T, err error) {
	t.Helper()
	if err != nil && !errors.Is(err, device.ErrCorrupt) && !errors.Is(err, device.ErrIncompatible) {
		t.Fatal(err)
	}
}

func FuzzHead(f *testing.F) {
	f.Add(appendSmallHead(nil, 9, []byte("data")))
	f.Add(appendLargeHead(nil, 7))
	f.Add(append(withField(2), formSmall, 1))
	f.Add([]byte{1, formSmall, 1})
	f.Fuzz(func(t *testing.T, stored []byte) {
		h, err := decodeHead(stored)
		onlyCorrupt(t, err)
		if err == nil && !h.large && (h.size < 1 || h.size > SmallSize || int64(len(h.data)) > h.size) {
			t.Fatalf("%d bytes of data in %d", len(h.data), h.size)
		}
	})
}

func FuzzLog(f *testing.F) {
	record := flextree.Extent{Len: 5, Address: flextree.Address{Record: 9, Skip: 1, RecordLen: 8}}
	f.Add(edit{off: 7, cut: 2}.appendTo(edit{off: 4, cut: 1, extent: record}.appendTo(nil)))
	f.Fuzz(func(t *testing.T, stored []byte) {
		x := newIndex(flextree.New(flextree.Config{Fanout: 4}), flextree.FirstRecord)
		onlyCorrupt(t, x.tree.Insert(0, flextree.Extent{Len: 1 << 20}))
		onlyCorrupt(t, x.replay(stored))
		audit, err := x.tree.Audit(func(int64, flextree.Extent) error { return nil })
		if err != nil || len(audit.Problems) > 0 {
			t.Fatal(err, audit.Problems)
		}
	})
}

func FuzzUsage(f *testing.F) {
	f.Add(usage{100, spans{{0, 5}, {9, 100}}}.appendTo(nil), uint16(99))
	f.Fuzz(func(t *testing.T, stored []byte, lastByte uint16) {
		recordLen := uint32(lastByte) + 1
		u, err := decodeUsage(stored, recordLen, nil)
		if onlyCorrupt(t, err); err != nil {
			return
		}
		again, err := decodeUsage(u.appendTo(nil), recordLen, nil)
		if err != nil || !slices.Equal(again.live, u.live) || u.live[len(u.live)-1].end > recordLen {
			t.Fatalf("%v became %v: %v", u, again, err)
		}
	})
}

func FuzzTrimmedRecord(f *testing.F) {
	f.Add(append(spans{{2, 5}, {9, 11}}.appendTo(nil), "abcde"...), uint8(3), uint8(1), uint8(100))
	f.Fuzz(func(t *testing.T, stored []byte, skip, lastByte, after uint8) {
		e := flextree.Extent{Len: int64(lastByte) + 1}
		e.Skip, e.RecordLen = uint32(skip), uint32(skip)+uint32(e.Len)+uint32(after)
		data, err := locate(stored, e)
		onlyCorrupt(t, err)
		trimmed, trimErr := appendTrimmed(nil, stored, e.RecordLen, spans{spanOf(e)})
		onlyCorrupt(t, trimErr)
		if err == nil && (len(data) != int(e.Len) || trimErr != nil || !bytes.HasSuffix(trimmed, data)) {
			t.Fatalf("located %q, but trimmed to %q: %v", data, trimmed, trimErr)
		}
	})
}

// FuzzSpace replaces any one record of a space, and then uses and repairs it.
func FuzzSpace(f *testing.F) {
	sound, _ := agedSpace(f)
	keys := sound.Keys()
	for i, key := range keys {
		if value, _ := sound.AppendValue(nil, []byte(key)); len(value) < 500 {
			f.Add(uint8(i), value)
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, value []byte) {
		ctx, s := context.Background(), newFixture(t, sound.Fork(), tinyTuning, UnknownSize)
		setRecord(s, []byte(keys[int(which)%len(keys)]), value)
		p := make([]byte, 3*RecordSize)
		if _, err := s.ReadAt(p, 0); !errors.Is(err, io.EOF) {
			onlyCorrupt(t, err)
		}
		onlyCorrupt(t, s.Update(s.batch, func(tx *Tx) error { return tx.WriteAt(p[:30_000], 50_000) }))
		onlyCorrupt(t, s.Defragment(ctx, 0, RecordSize))
		onlyCorrupt(t, s.Reclaim(ctx))
		if _, err := s.Repair(ctx); errors.Is(err, device.ErrIncompatible) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		s.expectSound()
		if _, err := s.ReadAt(p, 0); !errors.Is(err, io.EOF) {
			s.must(err)
		}
	})
}
