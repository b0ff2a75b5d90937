package invariants

import (
	"bytes"
	"sync"
	"testing"
)

func panics(do func()) (did bool) {
	defer func() { did = recover() != nil }()
	do()
	return false
}

func TestChecksFireOnlyWhenEnabled(t *testing.T) {
	var mu sync.Mutex
	if panics(func() { Assert(false, "rule") }) != Enabled || panics(func() { AssertHeld(&mu, "test") }) != Enabled {
		t.Error("a broken rule must panic if, and only if, the checks are on")
	}
	mu.Lock()
	defer mu.Unlock()
	if panics(func() { Assert(true, "rule"); AssertHeld(&mu, "test") }) {
		t.Error("a rule that holds panics")
	}
	b := make([]byte, 7)
	Spoil(b)
	if allSpoiled := bytes.IndexByte(b, 0) < 0; allSpoiled != Enabled {
		t.Errorf("the buffer is %x", b)
	}
}
