package simkv_test

import (
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
	"github.com/kvrangedb/kvr/device/simkv"
)

var configs = map[string]simkv.Config{
	"default":    {},
	"misleading": {Misleading: true, Capacity: 64 << 20},
	"pm983":      {Profile: "pm983", Untimed: true},
	"nvme":       {Profile: "nvme"},
	"tiny":       {Limits: &device.Limits{MaxValue: 256, MinCharge: 1024, QueueDepth: 4}},
}

func newMemory(t testing.TB, cfg simkv.Config) *simkv.Device {
	t.Helper()
	d, err := simkv.NewMemory(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestConformanceInMemory(t *testing.T) {
	for name, cfg := range configs {
		cfg.Volatile = name != "default"
		t.Run(name, func(t *testing.T) {
			devicetest.Run(t, func(t *testing.T) device.Device { return newMemory(t, cfg) })
		})
	}
}

func openDir(t testing.TB, dir string, cfg simkv.Config, mode device.Mode) *simkv.Device {
	t.Helper()
	d, err := simkv.OpenDir(dir, cfg, mode)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func TestConformanceInDirectory(t *testing.T) {
	for _, name := range []string{"default", "misleading", "pm983"} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir() // each check reopens it
			devicetest.Run(t, func(t *testing.T) device.Device { return openDir(t, dir, configs[name], device.OpenOrCreate) })
		})
	}
}
