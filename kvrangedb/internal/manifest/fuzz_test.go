package manifest

import (
	"errors"
	"math"
	"reflect"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

func FuzzSuper(f *testing.F) {
	f.Add(Super{Layout: pack.Layout{PackSize: 4096, Span: MaxSpan}}.encode())
	f.Add(Super{Shared: true, Seed: math.MaxUint64, Layout: pack.Layout{PackSize: 1, Span: MinSpan}, Name: "left"}.encode())
	f.Add(wire.Append([]byte(magic), Version+1, 0))
	f.Add([]byte(magic))
	f.Fuzz(func(t *testing.T, body []byte) {
		s, err := decodeSuper(body)
		if errors.Is(err, device.ErrCorrupt) || errors.Is(err, device.ErrIncompatible) {
			return
		}
		again, againErr := decodeSuper(s.encode())
		if err != nil || againErr != nil || again != s || s.Layout.PackSize < 1 || s.Layout.Span < MinSpan {
			t.Fatalf("got %+v, %v, and then %+v, %v", s, err, again, againErr)
		}
	})
}

func FuzzManifest(f *testing.F) {
	extent := record.Extent{First: record.ID{Kind: record.Log, Store: 3, Epoch: 2, Number: 1 << 40}, Count: 9}
	refs := []record.Ref{{Store: record.MaxStore, Epoch: 1, Number: 7, Size: 1 << 20}}
	full := Super{}.Encode(&Manifest{
		Swept:   SweepProgress{2, extent.First},
		Partial: true, Closed: []ClosedLog{{extent, 12}}, LogStart: 4, LastTicket: 300, ColdEnd: 5, HomeBytes: 1 << 33,
		Ends: EpochEnds{{Epoch: 1, LogEnd: 2, LastTicket: 9, Holes: []uint64{3, 8}}, {Epoch: 2}}, Directory: refs, Ledger: refs,
		Trash: []record.Extent{extent}, Released: []record.Extent{extent},
		Family: Family{Start: []byte("a"), End: []byte("b"), Relatives: []uint32{4}, Pending: Pending{Epoch: 1, Decider: "left"}},
	})
	f.Add(full)
	f.Add(full[:len(full)/2])
	f.Add(Super{Notices: true}.Encode(&Manifest{Clean: true}))
	f.Add((&Manifest{Clean: true}).appendFixed(nil))
	f.Add(wire.Append[uint64](nil, 0, 0, 0, 0, 0, 0, 1<<40))
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := Decode(body)
		if errors.Is(err, device.ErrCorrupt) || errors.Is(err, device.ErrIncompatible) {
			return
		}
		if again, againErr := Decode(Super{}.Encode(m)); err != nil || againErr != nil || !reflect.DeepEqual(m, again) {
			t.Fatalf("got %+v, %v, and then %+v, %v", m, err, again, againErr)
		}
	})
}

// FuzzFind gives the two hints and a manifest record of a store any bodies, under good checksums.
func FuzzFind(f *testing.F) {
	ref := record.Ref{Epoch: 1, Number: 3, Size: 10}.Append(nil)
	f.Add([]byte{1}, []byte{2}, ref)
	f.Add([]byte{0}, []byte{0}, []byte{})
	f.Add(wire.Append[uint64](nil, math.MaxUint32), wire.Append[uint64](nil, math.MaxUint64), ref[:2])
	f.Add([]byte{}, []byte{1, 1}, ref)
	f.Fuzz(func(t *testing.T, rootHint, epochHint, second []byte) {
		dev, err := simkv.NewMemory(simkv.Config{})
		if err != nil {
			t.Fatal(err)
		}
		first := record.ID{Kind: record.Manifest, Epoch: 1, Number: 1}
		for id, body := range map[record.ID][]byte{hintID(0, 0): rootHint, hintID(0, 1): epochHint, first: ref, first.Plus(1): second} {
			if err := dev.Store(id.Key(), id.Wrap(nil, body)); err != nil {
				t.Skip("the device does not take such a record:", err)
			}
		}
		head, err := Find(dev, 0)
		newest := first
		if len(second) > 0 {
			newest = first.Plus(1)
		}
		if !errors.Is(err, device.ErrCorrupt) && (err != nil || head.ID != newest && head.ID.Epoch != 0) {
			t.Fatalf("got %+v, %v", head, err)
		}
	})
}
