// Package invariants has checks that cost too much for a user's build. They run under the build tag "invariants",
// as in the tests and the crash simulator, and otherwise compile to nothing.
package invariants

// Assert panics unless ok. Put a condition that is costly to compute behind Enabled.
func Assert(ok bool, rule string) {
	if Enabled && !ok {
		panic("broken invariant: " + rule)
	}
}

// Lock is a mutex that can be probed.
type Lock interface {
	TryLock() bool
	Unlock()
}

// AssertHeld panics if nobody holds l. It cannot tell which goroutine does.
func AssertHeld(l Lock, name string) {
	if Enabled && l.TryLock() {
		l.Unlock()
		panic("broken invariant: the " + name + " lock is not held")
	}
}

// Spoil overwrites a buffer that is about to be used again, so that whoever still reads it fails at once.
func Spoil(b []byte) {
	if Enabled && len(b) > 0 {
		b[0] = 0xDB
		for n := 1; n < len(b); n *= 2 {
			copy(b[n:], b[:n])
		}
	}
}
