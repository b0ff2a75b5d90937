//go:build !race

package rediskv_test

import (
	"fmt"
	"testing"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/storetest"
)

func testHistories(t *testing.T, p place) {
	skipIfShort(t)
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("history", seed), func(t *testing.T) {
			history := storetest.History{Seed: seed, Steps: 1500, Keys: 500, Options: kvrangedb.Options{MemtableSize: 16 << 10}}
			did := history.Run(t, openDevice(t, p.Location(fmt.Sprint("prefix=history", seed))))
			if did.Failures > 0 || did.Flushes == 0 {
				t.Errorf("maintenance did %+v", did)
			}
		})
	}
}
