package segstore

import (
	"testing"

	"github.com/kvrangedb/kvr/device"
)

func listSince(t *testing.T, s *Store, since device.Position) map[string]bool {
	t.Helper()
	listed := map[string]bool{}
	must(t, s.ListSince(since, func(key []byte) error {
		listed[string(key)] = true
		return nil
	}))
	return listed
}

func TestListSinceReadsOnlyWhatCameLater(t *testing.T) {
	for _, earlier := range []int{100, 3000} {
		s := openTiny(t, t.TempDir())
		want := contents{}.fill(t, s, 0, earlier, 100)
		since := s.Position()
		want.fill(t, s, earlier-10, earlier+50, 100).remove(t, s, earlier)
		for _, s := range []*Store{s, openTiny(t, killed(t, s).restore(t)), openWith(t, killed(t, s).restore(t), readOnly, tiny())} {
			listed := listSince(t, s, since)
			if len(listed) != 59 || !listed[string(keyOf(earlier-10))] || s.journaled > 10_000 {
				t.Errorf("after %d keys, it listed %d and read %d bytes", earlier, len(listed), s.journaled)
			}
		}
		other := openTiny(t, t.TempDir()).Position()
		for _, foreign := range []device.Position{"", "short", other, since[:8] + "\x20\x00\x00\x00\xff\xff\x00\x00"} {
			if listed := listSince(t, s, foreign); len(listed) != len(want) {
				t.Errorf("since %q, it listed %d of %d keys", foreign, len(listed), len(want))
			}
		}
	}
}

func TestListSinceFollowsWhatAVisitMoves(t *testing.T) {
	s := openTiny(t, t.TempDir())
	since := s.Position()
	want, listed := contents{}.fill(t, s, 0, 300, 100), map[string]bool{}
	must(t, s.ListSince(since, func(key []byte) error {
		if listed[string(key)] = true; len(listed) == 1 {
			for i := 1; i < 300; i += 2 {
				want.remove(t, s, i)
			}
			return s.Reclaim(nil)
		}
		return nil
	}))
	for key := range want {
		if !listed[key] {
			t.Fatalf("%s was not listed", key)
		}
	}
}
