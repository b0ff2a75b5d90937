package array

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

// BenchmarkFourDrives reports an array's throughput with 4 KiB values as a multiple of one drive's. The drives are
// slowed until the host can keep four of them busy, and each device gets as many commands as its queue is deep.
func BenchmarkFourDrives(b *testing.B) {
	slow := simkv.Config{Profile: "pm983", Slowdown: 50}
	one, four := newDrives(b, slow)[0], mustArray(b, newDrives(b, slow, slow, slow, slow)...)
	keys := fill(b, newDrives(b, simkv.Config{})[0], 4096)
	value := make([]byte, 4096)

	eachKey := func(command func(dev device.Device, key []byte) error) func(device.Device) {
		return func(dev device.Device) {
			var callers sync.WaitGroup
			for share := range slices.Chunk(keys, len(keys)/dev.Limits().QueueDepth) {
				callers.Go(func() {
					for _, key := range share {
						if err := command(dev, key); err != nil {
							b.Error(err)
						}
					}
				})
			}
			callers.Wait()
		}
	}
	store := eachKey(func(dev device.Device, key []byte) error { return dev.Store(key, value) })
	store(one)
	store(four)

	for _, load := range []struct {
		name string
		run  func(device.Device)
	}{
		{"Store", store},
		{"Retrieve", eachKey(func(dev device.Device, key []byte) error {
			_, err := dev.Retrieve(key, nil)
			return err
		})},
		{"View", func(dev device.Device) {
			device.View(dev, keys, func(_ int, _ []byte, err error) { must(b, err) })
		}},
	} {
		b.Run(load.name, func(b *testing.B) {
			var spent [2]time.Duration
			for b.Loop() {
				for i, dev := range []device.Device{one, four} {
					start := time.Now()
					load.run(dev)
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(float64(b.N*len(keys))/spent[0].Seconds(), "one-ops/s")
			b.ReportMetric(float64(b.N*len(keys))/spent[1].Seconds(), "four-ops/s")
			b.ReportMetric(spent[0].Seconds()/spent[1].Seconds(), "times-one")
		})
	}
}
