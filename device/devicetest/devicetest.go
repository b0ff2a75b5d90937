// Package devicetest is the conformance suite that every back end of package device passes.
//
// The checks are safe on a device that holds data. Each works on keys of its own, under random prefixes that start
// with the byte 0xF7, and removes them before it returns. They need a writable device that nobody has claimed, with
// room for 8 MiB and one value of the largest size. The package does not import "testing", so a command can run them.
package devicetest

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

// Check is one part of the suite.
type Check struct {
	// Name is short, and has no spaces.
	Name string
	// Run returns an error that says how dev broke its contract. It leaves dev open.
	Run func(dev device.Device) error
}

// Checks returns the suite, simplest first.
func Checks() []Check {
	return []Check{
		{"limits", sandboxed(checkLimits)},
		{"store-retrieve", sandboxed(checkStoreRetrieve)},
		{"create", sandboxed(checkCreate)},
		{"delete", sandboxed(checkDelete)},
		{"key-identity", sandboxed(checkKeyIdentity)},
		{"value-sizes", sandboxed(checkValueSizes)},
		{"past-limits", sandboxed(checkPastLimits)},
		{"buffers", sandboxed(checkBuffers)},
		{"view", sandboxed(checkView)},
		{"list", sandboxed(checkList)},
		{"list-many", sandboxed(checkListMany)},
		{"list-while-writing", sandboxed(checkListWhileWriting)},
		{"unwinding", sandboxed(checkUnwinding)},
		{"claim", sandboxed(checkClaim)},
		{"usage", sandboxed(checkUsage)},
		{"counters", sandboxed(checkCounters)},
		{"reclaim", sandboxed(checkReclaim)},
		{"apart", checkApart},
		{"journal", sandboxed(checkJournal)},
		{"random-history", sandboxed(checkRandomHistory)},
		{"atomic-store", sandboxed(checkAtomicStore)},
		{"create-race", sandboxed(checkCreateRace)},
	}
}

// T is the part of *testing.T that [Run] uses.
type T[Self any] interface {
	Run(name string, test func(Self)) bool
	Error(args ...any)
}

// Run makes a subtest of each check. Each calls open for a device, and ends by checking that it closes properly.
func Run[Test T[Test]](t Test, open func(t Test) device.Device) {
	for _, check := range Checks() {
		t.Run(check.Name, func(t Test) {
			dev := open(t)
			if err := errors.Join(check.Run(dev), checkClose(dev)); err != nil {
				t.Error(err)
			}
		})
	}
}

func checkClose(dev device.Device) error {
	if err := dev.Close(); err != nil {
		return step("Close", err)
	}
	s := newSandbox(dev)
	key := s.key()
	_, retrieveErr := dev.Retrieve(key, nil)
	_, existErr := dev.Exist(key)
	var viewErr error
	device.View(dev, [][]byte{key}, func(_ int, _ []byte, err error) { viewErr = err })
	if err := dev.Close(); err != nil && !errors.Is(err, device.ErrClosed) {
		return fmt.Errorf("a second Close: %w", err)
	}
	return errors.Join(
		wantError("Store after Close", dev.Store(key, nil), device.ErrClosed),
		wantError("Create after Close", dev.Create(key, nil), device.ErrClosed),
		wantError("Retrieve after Close", retrieveErr, device.ErrClosed),
		wantError("View after Close", viewErr, device.ErrClosed),
		wantError("Exist after Close", existErr, device.ErrClosed),
		wantError("Delete after Close", dev.Delete(key), device.ErrClosed),
		wantError("Flush after Close", dev.Flush(), device.ErrClosed),
		wantError("List after Close", dev.List(s.prefix, func([]byte) error { return nil }), device.ErrClosed),
	)
}
