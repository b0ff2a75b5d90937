package array

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
)

var queued = simkv.Config{Profile: "nvme"}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func newDrives(t testing.TB, configs ...simkv.Config) []*simkv.Device {
	t.Helper()
	drives := make([]*simkv.Device, len(configs))
	for i, cfg := range configs {
		var err error
		drives[i], err = simkv.NewMemory(cfg)
		must(t, err)
	}
	return drives
}

func newArray(mode device.Mode, drives ...*simkv.Device) (device.Device, error) {
	members := make([]device.Device, len(drives))
	for i, d := range drives {
		members[i] = d
	}
	return New(members, mode)
}

func mustArray(t testing.TB, drives ...*simkv.Device) device.Device {
	t.Helper()
	a, err := newArray(device.OpenOrCreate, drives...)
	must(t, err)
	return a
}

// fill stores n keys, each with itself as its value.
func fill(t testing.TB, dev device.Device, n int) [][]byte {
	t.Helper()
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "key-%d", i)
		must(t, dev.Store(keys[i], keys[i]))
	}
	return keys
}

func wantFilled(t testing.TB, dev device.Device, keys [][]byte) {
	t.Helper()
	found := 0
	device.View(dev, keys, func(i int, value []byte, err error) {
		if err == nil && bytes.Equal(value, keys[i]) {
			found++
		}
	})
	if found != len(keys) {
		t.Errorf("found %d of %d keys", found, len(keys))
	}
}

func TestConformance(t *testing.T) {
	small := simkv.Config{Limits: &device.Limits{MaxValue: 3000, MinCharge: 1024}}
	for name, configs := range map[string][]simkv.Config{
		"one":      {{}},
		"unqueued": {{}, {}, {}},
		"queued":   {queued, queued, queued, queued},
		"unlike":   {queued, small, {Misleading: true, Capacity: 64 << 20}},
	} {
		t.Run(name, func(t *testing.T) {
			devicetest.Run(t, func(t *testing.T) device.Device { return mustArray(t, newDrives(t, configs...)...) })
		})
	}
}

// The counts are part of the format: with another hash, existing arrays would seem to have lost their keys.
func TestSpreadIsEvenAndFixed(t *testing.T) {
	drives := newDrives(t, queued, queued, queued, queued)
	fill(t, mustArray(t, drives...), 4000)
	for i, want := range []int{1032, 1021, 984, 963} {
		if got := len(drives[i].Keys()) - 1; got != want {
			t.Errorf("member %d has %d keys, want %d", i+1, got, want)
		}
	}
}

// reclaiming is a drive whose Reclaim is seen by a test.
type reclaiming struct {
	*simkv.Device
	started func()
}

func (r reclaiming) Reclaim(<-chan struct{}) error { r.started(); return nil }

// Each member's command waits until every member has one, so these calls end only if the members work at once.
func TestMembersWorkInParallel(t *testing.T) {
	drives := newDrives(t, queued, queued, queued)
	arrive := make([]func(), len(drives))
	members := make([]device.Device, len(drives))
	for i, d := range drives {
		members[i] = reclaiming{d, func() { arrive[i]() }}
	}
	a, err := New(members, device.OpenOrCreate)
	must(t, err)
	keys := fill(t, a, 100)
	for _, call := range []func(){
		func() { wantFilled(t, a, keys) },
		func() { must(t, a.Flush()) },
		func() { must(t, a.List(device.Prefix{}, nil)) },
		func() { must(t, a.(device.Reclaimer).Reclaim(nil)) },
	} {
		var all sync.WaitGroup
		all.Add(len(drives))
		for i, d := range drives {
			arrive[i] = sync.OnceFunc(func() { all.Done(); all.Wait() })
			d.SetHook(func(simkv.Command) simkv.Fault { arrive[i](); return simkv.Fault{} })
		}
		call()
		all.Wait()
	}
}

func TestFailingMemberIsReported(t *testing.T) {
	drives := newDrives(t, queued, queued, queued)
	a := mustArray(t, drives...)
	keys := fill(t, a, 3000)
	broken := errors.New("broken")
	drives[1].SetHook(func(simkv.Command) simkv.Fault { return simkv.Fault{Err: broken} })

	wantError(t, "Flush", a.Flush(), broken)
	wantError(t, "List", a.List(device.Prefix([]byte("key-")), func([]byte) error { return nil }), broken)
	failed := 0
	device.View(a, keys, func(_ int, _ []byte, err error) {
		if err != nil {
			failed++
			wantError(t, "View", err, broken)
		}
	})
	if want := len(drives[1].Keys()) - 1; failed != want {
		t.Errorf("%d reads failed, and the member holds %d keys", failed, want)
	}
	_, err := newArray(device.OpenOrCreate, drives...)
	wantError(t, "opening", err, broken)
}

func TestUsageForetellsTheFirstFullMember(t *testing.T) {
	a := mustArray(t, newDrives(t, simkv.Config{Capacity: 8 << 20}, simkv.Config{Capacity: 1 << 20}, simkv.Config{})...)
	value := make([]byte, 1000)
	empty, err := a.Usage()
	must(t, err)
	for i := 0; ; i++ {
		usage, err := a.Usage()
		must(t, err)
		key := fmt.Appendf(nil, "key-%d", i)
		if err := a.Store(key, value); err != nil {
			wantError(t, "Store", err, device.ErrNoSpace)
			if limits := a.Limits(); usage.Capacity-usage.Used >= limits.Charge(len(key), len(value)) {
				t.Errorf("a store failed at %+v", usage)
			}
			if usage.Used < empty.Capacity*9/10 || usage.Used > empty.Capacity*11/10 {
				t.Errorf("full at %d bytes, and the empty array's capacity was %d", usage.Used, empty.Capacity)
			}
			return
		}
	}
}

func TestLabelIsOutOfReach(t *testing.T) {
	drives := newDrives(t, queued, queued)
	a := mustArray(t, drives...)
	key := []byte(arraymember.Key)
	for _, err := range []error{a.Store(key, nil), a.Create(key, nil), a.Delete(key)} {
		wantError(t, "a write", err, errReserved)
	}
	_, err := a.Retrieve(key, nil)
	wantError(t, "Retrieve", err, device.ErrNotFound)
	device.View(a, [][]byte{key}, func(_ int, _ []byte, err error) { wantError(t, "View", err, device.ErrNotFound) })
	must(t, a.List(device.Prefix(key), func([]byte) error { return errors.New("the label is listed") }))
	for dev, want := range map[device.Device]bool{a: false, drives[0]: true, drives[1]: true} {
		if found, err := dev.Exist(key); found != want || err != nil {
			t.Errorf("Exist on %T: %t, %v", dev, found, err)
		}
	}
}

func TestRefusedClaimHoldsNothing(t *testing.T) {
	drives := newDrives(t, queued, queued)
	a := mustArray(t, drives...)
	release, err := drives[1].Claim(device.ReadOnly)
	must(t, err)
	_, err = a.Claim(device.ReadWrite)
	wantError(t, "a claim while a member is in use", err, device.ErrLocked)
	release()
	_, err = a.Claim(device.ReadWrite)
	must(t, err)
}
