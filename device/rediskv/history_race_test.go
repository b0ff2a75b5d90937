//go:build race

package rediskv_test

import "testing"

func testHistories(t *testing.T, _ place) {
	t.Skip("it runs without the race detector, for which Pebble would have to be built again")
}
