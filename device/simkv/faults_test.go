package simkv_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

var (
	keyA, keyB  = []byte("key-a"), []byte("key-b")
	prefix      = device.Prefix([]byte("key-"))
	errInjected = errors.New("injected")
)

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func wantContents(t *testing.T, d *simkv.Device, want string) {
	t.Helper()
	var pairs []string
	var used int64
	limits := d.Limits()
	for _, key := range d.Keys() {
		value, err := d.Retrieve(key, nil)
		must(t, err)
		pairs, used = append(pairs, fmt.Sprintf("%s=%s", key[4:], value)), used+limits.Charge(len(key), len(value))
	}
	if usage, _ := d.Usage(); strings.Join(pairs, " ") != want || usage.Used != used {
		t.Fatalf("the device holds %q in %d bytes, want %q in %d", pairs, usage.Used, want, used)
	}
}

func onBothMedia(t *testing.T, cfg simkv.Config, test func(t *testing.T, d *simkv.Device)) {
	t.Run("memory", func(t *testing.T) { test(t, newMemory(t, cfg)) })
	t.Run("directory", func(t *testing.T) { test(t, openDir(t, t.TempDir(), cfg, device.OpenOrCreate)) })
}

func TestCutPowerKeepsAnySubset(t *testing.T) {
	d := newMemory(t, simkv.Config{Volatile: true})
	must(t, errors.Join(d.Store(keyA, []byte("0")), d.Flush()))
	must(t, errors.Join(d.Store(keyA, []byte("11")), d.Delete(keyA), d.Create(keyB, nil)))
	_, err := d.Claim(device.ReadWrite)
	must(t, err)
	for subset, want := range []string{"a=0", "a=11", "", "", "a=0 b=", "a=11 b=", "b=", "b="} {
		asked := 0
		next := d.CutPower(func() bool { asked++; return subset>>(asked-1)&1 == 1 })
		if wantContents(t, next, want); asked != 3 {
			t.Fatalf("keep was asked %d times", asked)
		}
		_, err := next.Claim(device.ReadWrite)
		must(t, err)
		wantContents(t, next.CutPower(nil), want)
	}
	wantError(t, d.Flush(), simkv.ErrPowerCut)
	wantError(t, d.Close(), simkv.ErrPowerCut)
}

func TestCutPowerFromAHookFailsItsCommand(t *testing.T) {
	d := newMemory(t, simkv.Config{Volatile: true})
	must(t, d.Store(keyA, nil))
	var next *simkv.Device
	d.SetHook(func(simkv.Command) simkv.Fault {
		next = d.CutPower(nil)
		return simkv.Fault{Err: errInjected, Applied: true}
	})
	wantError(t, d.Flush(), simkv.ErrPowerCut)
	wantContents(t, next, "")
}

func TestDirectoryCannotSimulateAPowerCut(t *testing.T) {
	if _, err := simkv.OpenDir(t.TempDir(), simkv.Config{Volatile: true}, device.OpenOrCreate); err == nil {
		t.Error("a directory took Volatile")
	}
	d := openDir(t, t.TempDir(), simkv.Config{}, device.OpenOrCreate)
	if d.CutPower(nil).Flush() == nil || d.Flush() != nil {
		t.Error("the result works, or the directory stopped")
	}
}

func TestHookSeesEveryCommand(t *testing.T) {
	onBothMedia(t, simkv.Config{}, func(t *testing.T, d *simkv.Device) {
		var seen []string
		d.SetHook(func(c simkv.Command) simkv.Fault {
			seen = append(seen, fmt.Sprintf("%v %s %d", c.Op, c.Key, c.ValueLen))
			return simkv.Fault{Err: errInjected}
		})
		_, retrieveErr := d.Retrieve(keyA, nil)
		_, existErr := d.Exist(keyA)
		errs := []error{retrieveErr, existErr, d.Store(keyA, keyA), d.Create(keyB, nil), d.Delete(keyA), d.Flush(), d.List(prefix, nil)}
		d.View([][]byte{keyA, keyB}, func(_ int, _ []byte, err error) { errs = append(errs, err) })
		for _, err := range errs {
			wantError(t, err, errInjected)
		}
		want := "retrieve key-a 0,exist key-a 0,store key-a 5,create key-b 0,delete key-a 0,flush  0,list key- 0,retrieve key-a 0,retrieve key-b 0"
		if got := strings.Join(seen, ","); got != want {
			t.Errorf("the hook saw %s", got)
		}
		if got := d.Counters(); got != (device.Counters{Reads: 4, Writes: 2, Deletes: 1, Flushes: 1, Lists: 1}) {
			t.Errorf("the counters are %+v", got)
		}
		d.SetHook(nil)
		wantContents(t, d, "")
	})
}

func TestFaultsAndDamage(t *testing.T) {
	onBothMedia(t, simkv.Config{}, func(t *testing.T, d *simkv.Device) {
		d.SetHook(func(simkv.Command) simkv.Fault { return simkv.Fault{Err: errInjected, Applied: true} })
		wantError(t, d.Store(keyA, []byte("aa")), errInjected)
		d.SetHook(func(simkv.Command) simkv.Fault { return simkv.Fault{FlipBit: true, Bit: 16 + 9} })
		if got, _ := d.Retrieve(keyA, []byte("x")); string(got) != "xac" {
			t.Errorf("Retrieve gave %q", got)
		}
		d.View([][]byte{keyA}, func(_ int, got []byte, _ error) {
			if string(got) != "ac" {
				t.Errorf("View gave %q", got)
			}
		})
		d.SetHook(nil)
		wantContents(t, d, "a=aa")

		before := d.Counters()
		must(t, d.Damage(keyA, bytes.ToUpper))
		wantError(t, d.Damage(keyB, bytes.ToUpper), device.ErrNotFound)
		if d.Counters() != before {
			t.Error("Damage was counted")
		}
		wantContents(t, d, "a=AA")
		must(t, d.Damage(keyA, func([]byte) []byte { return nil }))
		wantContents(t, d, "")
	})
}

func TestCapacity(t *testing.T) {
	onBothMedia(t, simkv.Config{Profile: "pm983", Untimed: true, Capacity: 2000}, func(t *testing.T, d *simkv.Device) {
		must(t, d.Store(keyA, nil))
		wantError(t, d.Store(keyB, nil), device.ErrNoSpace) // each is charged 1 KiB
		d.SetCapacity(1)
		must(t, errors.Join(d.Store(keyA, []byte("no larger charge")), d.Delete(keyA)))
		wantError(t, d.Store(keyA, nil), device.ErrNoSpace)
		d.SetCapacity(0)
		must(t, errors.Join(d.Store(keyA, nil), d.Store(keyB, nil)))
	})
}

func listed(t *testing.T, d *simkv.Device, prefix device.Prefix) (keys []string) {
	t.Helper()
	must(t, d.List(prefix, func(key []byte) error { keys = append(keys, string(key)); return nil }))
	return keys
}

func TestListOrderInMemoryRepeatsAndIsNotSorted(t *testing.T) {
	var orders [2][]string
	for i := range orders {
		d := newMemory(t, simkv.Config{})
		load(t, d, 50, 0, inOrder)
		orders[i] = listed(t, d, device.Prefix([]byte("test")))
	}
	if len(orders[0]) != 50 || !slices.Equal(orders[0], orders[1]) || slices.IsSorted(orders[0]) {
		t.Errorf("the orders are %q", orders)
	}
}

func TestMisleading(t *testing.T) {
	d := newMemory(t, simkv.Config{Misleading: true, Volatile: true})
	before, _ := d.Usage()
	must(t, errors.Join(d.Store(keyA, nil), d.Store(keyB, nil), d.Delete(keyB), d.Flush()))
	if after, _ := d.Usage(); after != before || !d.Limits().UsageUnreliable {
		t.Error("usage is fresh, or said to be")
	}
	if !slices.Contains(listed(t, d, prefix), string(keyB)) {
		t.Error("the deleted key is not listed")
	}
	for i := range byte(16) {
		must(t, d.Store([]byte{0, 0, 0, i}, nil))
		must(t, d.List(device.Prefix{3: i}, func([]byte) error { d = d.CutPower(nil); return nil }))
	}
	if d.List(prefix, func([]byte) error { return nil }) == nil {
		t.Fatal("a 17th handle was given out")
	}
	listed(t, d, device.Prefix{}) // frees that prefix's handle
	listed(t, d, prefix)
}

func TestViewOverlapsUpToTheQueueDepth(t *testing.T) {
	for _, cfg := range []simkv.Config{{Profile: "pm983"}, {Profile: "nvme"}} {
		d := newMemory(t, cfg)
		must(t, d.Store(keyA, nil))
		for keys, want := range map[int]int{1: 1, 20: 20, 200: 64} {
			d.PeakInFlight()
			d.View(slices.Repeat([][]byte{keyA}, keys), func(_ int, _ []byte, err error) { must(t, err) })
			if got := d.PeakInFlight(); got != want {
				t.Errorf("%s had %d of %d reads in flight, want %d", cfg.Profile, got, keys, want)
			}
		}
	}
}
