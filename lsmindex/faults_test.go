package lsmindex

import (
	"bytes"
	"errors"
	"maps"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

var errInjected = errors.New("injected")

// atCommand runs fault in place of the nth command from now that is not a read.
func (f *fixture) atCommand(n int, fault func() simkv.Fault) {
	f.dev.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op == simkv.OpRetrieve || c.Op == simkv.OpExist {
			return simkv.Fault{}
		}
		n--
		if n != -1 {
			return simkv.Fault{}
		}
		return fault()
	})
}

// commitUntilFailure also reopens the index now and then. It returns what the model would be after a failed commit.
func (f *fixture) commitUntilFailure() (attempted model) {
	for range 20 {
		b, after := f.randomBatch(30)
		if f.index.Commit(b) != nil {
			return after
		}
		f.model = after
		if f.IntN(10) == 0 {
			if _, err := f.index.Repair(f.Context()); err != nil {
				break
			}
		}
		if f.IntN(3) > 0 {
			continue
		}
		if f.index.Close() != nil {
			break
		}
		index, err := open(f.dev, Options{}, tinySizes)
		if err != nil {
			break
		}
		f.index = index
	}
	return f.model
}

// expectEither opens the index, and reports whether it has the attempted commit. If not, it must equal the model.
func (f *fixture) expectEither(attempted model) (applied bool) {
	f.Helper()
	f.open()
	found, err := f.contents()
	f.must(err)
	applied = !maps.Equal(found, f.model)
	if applied {
		f.model = attempted
	}
	f.verify()
	f.verifyNoLeak()
	return applied
}

func (f *fixture) cutPower() *simkv.Device {
	percent := []int{0, 20, 50, 80, 100}[f.IntN(5)]
	return f.dev.CutPower(func() bool { return f.IntN(100) < percent })
}

func TestPowerCutsKeepWholeCommitsAndLeakNothing(t *testing.T) {
	sequential(t)
	f, applied := newFixture(t, 1, simkv.Config{Volatile: true}), 0
	for range 600 {
		var after *simkv.Device
		f.atCommand(f.IntN(1<<(5+f.IntN(4))), func() simkv.Fault {
			after = f.cutPower()
			return simkv.Fault{}
		})
		attempted := f.commitUntilFailure()
		if after == nil {
			after = f.cutPower()
		}
		f.dev = after
		if f.expectEither(attempted) {
			applied++
		}
	}
	if applied == 0 {
		t.Error("no cut came between a root's store and its flush")
	}
}

// The process dies with the root stored and not flushed. The power fails as the next opener frees the older version.
func TestPowerCutWhileOpeningAfterACrash(t *testing.T) {
	sequential(t)
	f := newFixture(t, 2, simkv.Config{Volatile: true})
	for range 100 {
		f.commit(1, 30)
		stored := false
		f.dev.SetHook(func(c simkv.Command) (fault simkv.Fault) {
			if stored {
				fault.Err = errInjected
			}
			stored = stored || c.Op == simkv.OpStore && bytes.Equal(c.Key, rootID.Key())
			return fault
		})
		b, attempted := f.randomBatch(30)
		f.wantErr(f.index.Commit(b), errInjected)
		f.wantErr(f.index.Close(), errInjected)
		// A device that is too full for a new root, whose flush would hide the want of another.
		f.dev.SetHook(func(c simkv.Command) (fault simkv.Fault) {
			if c.Op == simkv.OpStore {
				fault.Err = device.ErrNoSpace
			}
			return fault
		})
		f.open()
		f.dev = f.cutPower()
		f.expectEither(attempted)
	}
}

func TestFailedCommandsLoseAndLeakNothing(t *testing.T) {
	sequential(t)
	f := newFixture(t, 3, simkv.Config{})
	var carriedOn, stopped int
	for range 300 {
		f.atCommand(f.IntN(30), func() simkv.Fault { return simkv.Fault{Err: errInjected, Applied: f.IntN(2) == 0} })
		b, attempted := f.randomBatch(30)
		err := f.index.Commit(b)
		f.dev.SetHook(nil)
		if err == nil {
			f.model = attempted
		}
		f.verify()
		if f.index.writer.failure != nil {
			stopped++
			f.wantErr(f.index.Commit(b), errInjected)
			f.wantErr(f.index.Close(), errInjected)
			f.expectEither(attempted)
		} else if err != nil {
			carriedOn++
			f.commit(1, 30)
			f.verifyNoLeak()
		}
	}
	if carriedOn == 0 || stopped == 0 {
		t.Errorf("the index carried on after %d failures, and stopped after %d", carriedOn, stopped)
	}
}

// unclaimed is a device as another host has it.
type unclaimed struct{ device.Device }

func (unclaimed) Claim(device.Access) (func(), error) { return func() {}, nil }

func TestAWriterThatWasReplacedStops(t *testing.T) {
	f := newFixture(t, 6, simkv.Config{Limits: &device.Limits{Remote: true}})
	f.commit(10, 10)
	first := f.index
	var err error
	f.index, err = open(unclaimed{f.dev}, Options{}, tinySizes)
	f.must(err)
	f.commit(1, 10)
	var b Batch
	b.Put([]byte("late"), nil)
	f.wantErr(first.Commit(&b), device.ErrLocked)
	f.wantErr(first.Close(), device.ErrLocked)
	f.reopen()
	f.verify()
	f.verifyNoLeak()
}
