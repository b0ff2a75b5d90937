package devicetest

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/kvrangedb/kvr/device"
)

// visitPanic is what a visit of checkUnwinding panics with.
type visitPanic struct{}

// checkUnwinding has visits panic, and end their goroutine. Whatever that leaves held makes a later call, or Close, fail or hang.
func checkUnwinding(s *sandbox) error {
	const records = 8
	keys, err := s.fill(records, 100)
	if err != nil {
		return err
	}
	for _, leave := range []func(){func() { panic(visitPanic{}) }, runtime.Goexit} {
		visitKey := func([]byte) error { //nolint:unparam // List needs this signature
			leave()
			return nil
		}
		err := errors.Join(
			unwound("View", func() { device.View(s.dev, keys, func(int, []byte, error) { leave() }) }),
			unwound("List", func() { _ = s.dev.List(s.prefix, visitKey) }),
		)
		if err != nil {
			return err
		}
	}
	return errors.Join(
		s.storeAndRead(keys[0], nil),
		step("List after visits that never returned", s.dev.List(s.prefix, func([]byte) error { return nil })),
	)
}

// unwound runs call on a goroutine of its own, which a visit must end.
func unwound(name string, call func()) error {
	outcome := make(chan error)
	go func() {
		var err error
		defer func() {
			if cause := recover(); cause != nil && cause != (visitPanic{}) {
				err = fmt.Errorf("a visit that never returned made %s panic with %v", name, cause)
			}
			outcome <- err
		}()
		call()
		err = fmt.Errorf("a call of %s returned, though its visit never did", name)
	}()
	return <-outcome
}
