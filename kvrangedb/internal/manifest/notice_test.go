package manifest

import (
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// The first release decides a pending store by its decider's manifest, and does not look for a notice there.
// Were the handover missing, it would take a committed split for an aborted one, and delete the new store's index.
func TestANoticeShowsTheFirstReleaseHowAHandoverEnded(t *testing.T) {
	want := Handover{Outcome: Committed, Other: "child", Epoch: 1}
	body := Super{Version: Version, Shared: true, Notices: true}.Encode(&Manifest{Family: Family{Handover: want}})
	notice, err := decode(body)
	if err != nil || notice.Pending.Decider != noticeName || notice.Handover != want {
		t.Errorf("the first release sees %+v, %v", notice, err)
	}
}

func TestTheFirstReleaseCanFollowASlotToItsNotice(t *testing.T) {
	dev, err := simkv.NewMemory(simkv.Config{})
	must(t, err)
	must(t, CreateSuper(dev, 0, testSuper))
	want := record.Ref{Class: record.Mirrored, Epoch: 1, Number: 300, Size: 200}
	must(t, takeOver(t, dev).Commit(want))
	head, err := Find(dev, 0)
	must(t, err)
	slot, err := head.ID.Load(dev)
	must(t, err)

	in := wire.NewReader(slot)
	format1 := record.Ref{Class: record.Mirrored, Store: uint32(in.Int(record.MaxStore))}
	format1.Epoch, format1.Number, format1.Size = in.Uint32(), in.Uint64(), in.Uint32()
	must(t, in.Finish("the slot, as the first release reads it"))
	if head.Body != want || format1 != want {
		t.Errorf("this release finds %+v, and the first %+v", head.Body, format1)
	}
}
