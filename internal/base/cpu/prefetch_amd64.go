package cpu

import "unsafe"

//go:noescape
func prefetch(p unsafe.Pointer)

//go:noescape
func prefetchAll(p unsafe.Pointer, n int)
