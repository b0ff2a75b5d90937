package fusefs

import "unsafe"

// borrowString returns b as a string, for a callee that copies it and keeps nothing.
func borrowString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
