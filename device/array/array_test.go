package array

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"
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

func TestSecondCopiesAreOnAnotherMember(t *testing.T) {
	drives := newDrives(t, queued, queued, queued)
	a := mustArray(t, drives...)
	for i := range 100 {
		key := fmt.Appendf(nil, "a-%06d", i)
		second := append([]byte{key[0] ^ device.CopyBit}, key[1:]...)
		must(t, errors.Join(a.Store(key, nil), device.Apart(a).Store(second, nil)))
		for place, drive := range drives {
			_, keyErr := drive.Retrieve(key, nil)
			if _, err := drive.Retrieve(second, nil); err == nil && keyErr == nil {
				t.Errorf("member %d has both %s and its copy", place+1, key)
			}
		}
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

// stating is a member that reports the given figures.
type stating struct {
	device.Device
	usage              device.Usage
	maxValue, oversize int
}

func (s stating) Usage() (device.Usage, error) { return s.usage, nil }

func (s stating) Limits() device.Limits {
	l := s.Device.Limits()
	l.MaxValue, l.OversizeValue = cmp.Or(s.maxValue, l.MaxValue), s.oversize
	return l
}

func arrayOf(t *testing.T, stated ...stating) device.Device {
	t.Helper()
	members := make([]device.Device, len(stated))
	for i, member := range stated {
		member.Device = newDrives(t, simkv.Config{})[0]
		members[i] = member
	}
	a, err := New(members, device.OpenOrCreate)
	must(t, err)
	return a
}

func TestCapacityThatNoDriveHasIsUnknown(t *testing.T) {
	full := stating{usage: device.Usage{Used: 1000, Capacity: 1000}}
	for _, capacity := range []int64{0, -1, math.MinInt64, math.MaxInt64, math.MaxInt64 / 2} {
		vast := stating{usage: device.Usage{Used: 10, Capacity: capacity}}
		if usage, err := arrayOf(t, vast, vast, vast).Usage(); usage != (device.Usage{Used: 30}) || err != nil {
			t.Errorf("members of %d bytes gave %+v, %v", capacity, usage, err)
		}
		if usage, err := arrayOf(t, vast, full).Usage(); usage != (device.Usage{Used: 1010, Capacity: 1010}) || err != nil {
			t.Errorf("a member of %d bytes beside a full one gave %+v, %v", capacity, usage, err)
		}
	}
}

func TestUseThatNoDriveHasIsAnError(t *testing.T) {
	for _, used := range []int64{-1, math.MaxInt64} {
		wrong := stating{usage: device.Usage{Used: used, Capacity: 1 << 30}}
		if usage, err := arrayOf(t, stating{}, wrong).Usage(); err == nil || !strings.Contains(err.Error(), "device 2") {
			t.Errorf("a member with %d bytes in use gave %+v, %v", used, usage, err)
		}
	}
}

func TestValueLimitsAreWhatAllMembersTake(t *testing.T) {
	drive := stating{maxValue: 1000, oversize: 4000}
	for _, c := range []struct{ other, want stating }{
		{drive, drive},
		{stating{maxValue: 8000}, drive},
		{stating{maxValue: 2000}, stating{maxValue: 1000, oversize: 2000}},
		{stating{maxValue: 500}, stating{maxValue: 500}},
	} {
		for _, a := range []device.Device{arrayOf(t, drive, c.other), arrayOf(t, c.other, drive)} {
			if l := a.Limits(); l.MaxValue != c.want.maxValue || l.OversizeValue != c.want.oversize {
				t.Errorf("beside %+v, the limits are %+v", c.other, l)
			}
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
