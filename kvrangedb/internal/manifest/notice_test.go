package manifest

import "testing"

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
