package dataset

import (
	"bytes"
	"testing"
)

func TestRanksAreInOrderAndShuffledOnce(t *testing.T) {
	for _, records := range []int64{2, 3, 200, 1024, 1025, 30_000} {
		s := New(records, 16, uint64(records))
		seen, rises := map[uint64]bool{}, int64(0)
		var previous, key, extra Key
		for i := range s.Records {
			if s.Key(&key, i); bytes.Compare(previous[:], key[:]) >= 0 || !s.IsKey(key[:], i) || s.IsKey(key[:], i+1) {
				t.Fatalf("of %d records, key %d is out of order or not recognised", records, i)
			}
			previous, seen[s.Shuffled(i)] = key, true
			if s.Shuffled(i) < s.Shuffled((i+1)%s.Records) {
				rises++
			}
			s.Key(&key, s.Shuffled(i))
			if s.Extra(&extra, i); extra == key {
				t.Fatalf("extra key %d is in the set", i)
			}
		}
		if int64(len(seen)) != records || records >= 200 && (rises < records*4/10 || rises > records*6/10) {
			t.Errorf("the shuffle of %d has %d ranks, and rises %d times", records, len(seen), rises)
		}
	}
}
