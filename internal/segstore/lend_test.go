package segstore

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

// Among the keys are absent ones, ones that are still in the ring, and ones whose file faults.
func TestALongViewAgreesWithRetrieve(t *testing.T) {
	const stored = 300
	s, r := openTiny(t, t.TempDir()), rand.New(rand.NewPCG(1, 2))
	contents{}.fill(t, s, 0, stored, 200)
	must(t, s.Flush())
	must(t, os.Truncate(s.dir.path(segmentName(s.segments[2].number)), 0))
	contents{}.fill(t, s, stored, stored+2, 20)
	var keys [][]byte
	var plan device.Plan
	for _, i := range r.Perm(stored + 20) {
		keys, plan.Focus = append(keys, keyOf(i)), append(plan.Focus, device.Span{From: r.IntN(500) - 100, To: r.IntN(500) - 100})
	}
	visits, outcomes := make([]int, len(keys)), map[error]int{}
	values, errs := make([][]byte, len(keys)), make([]error, len(keys))
	s.ViewPlanned(keys, plan, func(i int, value []byte, err error) {
		values[i], errs[i] = bytes.Clone(value), err
		visits[i]++
	})
	for i, key := range keys {
		want, err := s.Retrieve(key, nil)
		if errors.Is(err, device.ErrCorrupt) {
			err = device.ErrCorrupt
		}
		outcomes[err]++
		if visits[i] != 1 || !bytes.Equal(values[i], want) || !errors.Is(errs[i], err) {
			t.Errorf("%s had %d visits, with %.20q, %v; want %.20q, %v", key, visits[i], values[i], errs[i], want, err)
		}
	}
	if len(outcomes) != 3 {
		t.Errorf("the outcomes are %v", outcomes)
	}
	for _, seg := range s.segments {
		for i := range seg.pins {
			if pins := seg.pins[i].count.Load(); pins != 0 {
				t.Errorf("segment %d keeps %d pins", seg.number, pins)
			}
		}
	}
}
