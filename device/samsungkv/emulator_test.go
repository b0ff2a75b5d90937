//go:build linux && cgo

package samsungkv

import (
	"errors"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
)

func needEmulator(t *testing.T) {
	t.Helper()
	if os.Getenv("KVSSD_LIBRARY") == "" {
		t.Skip("KVSSD_LIBRARY does not name Samsung's emulator")
	}
	if os.Getenv("KVSSD_EMU_CONFIGFILE") == "" {
		t.Setenv("KVSSD_EMU_CONFIGFILE", writeFile(t, "conf", "[general]\nkeylen_fixed = false\nuse_iops_model = false\n"))
	}
}

func TestConformanceOnEmulator(t *testing.T) {
	needEmulator(t)
	devicetest.Run(t, func(t *testing.T) device.Device { return mustOpen(t, emulatorPrefix, device.OpenOrCreate) })
}

func TestEmulatorKeepsDataWhileAnyOpenerRemains(t *testing.T) {
	needEmulator(t)
	key := []byte("kept")
	holder := mustOpen(t, emulatorPrefix, device.OpenOrCreate)
	writer := mustOpen(t, emulatorPrefix, device.OpenExisting)
	_, err := writer.Claim(device.ReadWrite)
	must(t, errors.Join(err, writer.Store(key, key)))
	if _, err := holder.Claim(device.ReadOnly); !errors.Is(err, device.ErrLocked) {
		t.Errorf("a claim beside a writer: %v", err)
	}
	must(t, writer.Close())

	for path, want := range map[string]bool{emulatorPrefix: true, emulatorPrefix + "2": false} {
		dev := mustOpen(t, path, device.OpenOrCreate)
		if found, err := dev.Exist(key); found != want || err != nil {
			t.Errorf("%s has the key: %t, %v", path, found, err)
		}
		must(t, dev.Close())
	}
	must(t, holder.Close())
	if _, err := Open(emulatorPrefix, device.OpenExisting); !errors.Is(err, device.ErrNoStore) {
		t.Errorf("after the last close: %v", err)
	}
}

func TestLeftoverIteratorsOnEmulator(t *testing.T) {
	needEmulator(t)
	dev := mustOpen(t, emulatorPrefix, device.OpenOrCreate)
	must(t, errors.Join(dev.Store([]byte("oldP key"), nil), dev.Store([]byte("mine key"), nil)))
	for _, prefix := range []string{"oldP", "mine"} {
		for i := range byte(iteratorHandles) {
			_, _ = dev.(*ssd).api.openIterator(filterOf(device.Prefix{'o', 'l', 'd', 'A' + i})) // some are open already
		}
		if n, err := countKeys(dev, prefix); n != 1 || err != nil {
			t.Errorf("listed %d keys under %s, %v", n, prefix, err)
		}
	}
}
