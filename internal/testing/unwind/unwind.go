// Package unwind tests what a call leaves behind when a caller's function never returns to it.
package unwind

import (
	"runtime"
	"testing"
)

type cause struct{}

// Each runs test twice: with a leave that panics, and with one that calls runtime.Goexit.
func Each(t *testing.T, test func(t *testing.T, leave func())) {
	t.Run("panic", func(t *testing.T) { test(t, func() { panic(cause{}) }) })
	t.Run("Goexit", func(t *testing.T) { test(t, runtime.Goexit) })
}

// Left runs call on a goroutine of its own, and reports whether a leave has ended it.
func Left(call func()) bool {
	left := make(chan bool)
	go func() {
		returned := false
		defer func() {
			if other := recover(); other != nil && other != (cause{}) {
				panic(other)
			}
			left <- !returned
		}()
		call()
		returned = true
	}()
	return <-left
}

// Must is Left that fails the test if call returns.
func Must(t *testing.T, call func()) {
	t.Helper()
	if !Left(call) {
		t.Fatal("the call returned")
	}
}
