package device_test

import (
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
	"github.com/kvrangedb/kvr/device/internal/meter"
	"github.com/kvrangedb/kvr/device/simkv"
)

func TestOpenPassesAddressAndMode(t *testing.T) {
	reached := errors.New("reached")
	device.Register("probe", func(address string, mode device.Mode) (device.Device, error) {
		if address != "//a?b" || mode != device.OpenReadOnly {
			t.Errorf("got %q and mode %d", address, mode)
		}
		return nil, reached
	})
	if _, err := device.Open("probe://a?b", device.OpenReadOnly); !errors.Is(err, reached) {
		t.Errorf("got %v", err)
	}
}

func TestOpenExplainsABadLocation(t *testing.T) {
	t.Chdir(t.TempDir())
	for location, hint := range map[string]string{
		"": "empty", "tape:/dev/st0": "mem", "Mem:": "lower case", "rediss//host": "with a colon", "nvme/dev/ng0n1": "with a colon",
	} {
		if _, err := device.Open(location, device.OpenOrCreate); !errors.Is(err, device.ErrLocation) || !strings.Contains(err.Error(), hint) {
			t.Errorf("%q: got %v, want a mention of %q", location, err, hint)
		}
	}
}

func TestLimits(t *testing.T) {
	limits := device.Limits{MinKey: 4, MaxKey: 16, MaxValue: 2000, RecordOverhead: 10, MinCharge: 1024}
	for lengths, want := range map[[2]int]error{
		{4, 0}: nil, {16, 2000}: nil, {3, 0}: device.ErrKeySize, {17, 0}: device.ErrKeySize, {4, 2001}: device.ErrValueSize,
	} {
		if err := limits.Check(lengths[0], lengths[1]); !errors.Is(err, want) {
			t.Errorf("Check%v is %v, want %v", lengths, err, want)
		}
	}
	if small, large := limits.Charge(4, 1), limits.Charge(4, 2000); small != 1038 || large != 2014 {
		t.Errorf("the charges are %d and %d", small, large)
	}
}

func TestCountersSince(t *testing.T) {
	var m meter.Meter
	add := func() {
		m.Reads.Add(1)
		m.Writes.Add(2)
		m.Deletes.Add(3)
		m.Flushes.Add(4)
		m.Lists.Add(5)
		m.BytesRead.Add(6)
		m.BytesWritten.Add(7)
		m.BytesMoved.Add(8)
	}
	add()
	earlier := m.Counters()
	add()
	want := device.Counters{Reads: 1, Writes: 2, Deletes: 3, Flushes: 4, Lists: 5, BytesRead: 6, BytesWritten: 7, BytesMoved: 8}
	if got := m.Counters().Since(earlier); got != want {
		t.Errorf("got %+v", got)
	}
}

// basic hides a device's optional abilities.
type basic struct{ device.Device }

func withDepth(t *testing.T, depth int) *simkv.Device {
	d, err := simkv.NewMemory(simkv.Config{Limits: &device.Limits{QueueDepth: depth}})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestViewOnABasicDevice(t *testing.T) {
	for _, depth := range []int{1, 8} {
		devicetest.Run(t, func(t *testing.T) device.Device { return basic{withDepth(t, depth)} })
	}
}

func TestViewFillsTheQueueAndNoMore(t *testing.T) {
	const depth = 4
	d := withDepth(t, depth)
	var arrivals sync.WaitGroup
	arrivals.Add(depth)
	d.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Key[0] < depth {
			arrivals.Done()
			arrivals.Wait()
		}
		return simkv.Fault{}
	})
	keys := make([][]byte, 30)
	for i := range keys {
		keys[i] = []byte{byte(i), 0, 0, 0}
	}
	visits := 0
	device.View(basic{d}, keys, func(int, []byte, error) { visits++ })
	if peak := d.PeakInFlight(); peak != depth || visits != len(keys) {
		t.Errorf("%d visits, with %d reads in flight", visits, peak)
	}
}

func TestOpenerThatKnowsNoSalvageIsAskedToRead(t *testing.T) {
	var got device.Mode
	device.Register("plain", func(_ string, mode device.Mode) (device.Device, error) {
		got = mode
		return nil, device.ErrNoStore
	})
	if _, err := device.Open("plain:x", device.OpenSalvage); !errors.Is(err, device.ErrNoStore) || got != device.OpenReadOnly {
		t.Errorf("the opener was given mode %d, and Open returned %v", got, err)
	}
}
