package rediskv_test

import (
	"fmt"
	"testing"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/storetest"
)

func testHistories(t *testing.T, p place) {
	seeds, steps := uint64(2), 1500
	if testing.Short() {
		seeds, steps = 1, 500
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("history", seed), func(t *testing.T) {
			history := storetest.History{Seed: seed, Steps: steps, Keys: 500, Options: kvrangedb.Options{MemtableSize: 16 << 10}}
			did := history.Run(t, openDevice(t, p.Location(fmt.Sprint("prefix=history", seed))))
			if did.Failures > 0 || did.Flushes == 0 {
				t.Errorf("maintenance did %+v", did)
			}
		})
	}
}
