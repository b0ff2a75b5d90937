//go:build !linux

package rediskv_test

import "testing"

func testMount(t *testing.T, _ string) { t.Skip("a mount needs Linux") }
