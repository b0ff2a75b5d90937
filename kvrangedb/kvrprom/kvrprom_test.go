package kvrprom

import (
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestCollectorFollowsAStore(t *testing.T) {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		t.Fatal(err)
	}
	c := NewCollector(db)
	if problems, err := testutil.CollectAndLint(c); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
	for _, key := range []string{"a", "b"} {
		if err := db.Put([]byte(key), []byte("1234")); err != nil {
			t.Fatal(err)
		}
	}
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	const want = `
# HELP kvrangedb_put_bytes_total Keys and values put.
# TYPE kvrangedb_put_bytes_total counter
kvrangedb_put_bytes_total 10
`
	if err := testutil.CollectAndCompare(c, strings.NewReader(want), "kvrangedb_put_bytes_total"); err != nil {
		t.Error(err)
	}
}

// A number that is added to Stats fails this test until it has a metric.
func TestEveryNumberIsExportedOnce(t *testing.T) {
	var stats kvrangedb.Stats
	fields := map[float64]string{}
	var fill func(v reflect.Value, path string)
	fill = func(v reflect.Value, path string) {
		n := int64(len(fields) + 1)
		switch {
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				fill(v.Field(i), path+"."+v.Type().Field(i).Name)
			}
			return
		case v.Type() == reflect.TypeFor[time.Duration]():
			v.SetInt(n * int64(time.Second))
		case v.CanInt():
			v.SetInt(n)
		case v.CanUint():
			v.SetUint(uint64(n))
		default:
			return
		}
		fields[float64(n)] = path
	}
	fill(reflect.ValueOf(&stats).Elem(), "Stats")

	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(collector{func() kvrangedb.Stats { return stats }})
	gathered, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range gathered {
		for _, m := range family.GetMetric() {
			value := m.GetCounter().GetValue() + m.GetGauge().GetValue()
			if fields[value] == "" {
				t.Errorf("%s repeats a field, or shows none", family.GetName())
			}
			delete(fields, value)
		}
	}
	for _, path := range fields {
		t.Errorf("%s has no metric", path)
	}
}

type usageCounter struct {
	device.Device
	calls atomic.Int64
}

func (d *usageCounter) Usage() (device.Usage, error) {
	d.calls.Add(1)
	return d.Device.Usage()
}

func TestAScrapeSendsNoCommand(t *testing.T) {
	// In a bubble no time passes, so the store's own look at the device does not come due.
	synctest.Test(t, func(t *testing.T) {
		drive, err := simkv.NewMemory(simkv.Config{})
		if err != nil {
			t.Fatal(err)
		}
		dev := &usageCounter{Device: drive}
		db, err := kvrangedb.OpenDevice(dev, nil)
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		synctest.Wait()
		before, calls := dev.Counters(), dev.calls.Load()
		if testutil.CollectAndCount(NewCollector(db)) == 0 {
			t.Fatal("there are no metrics")
		}
		synctest.Wait()
		if did := dev.Counters().Since(before); did != (device.Counters{}) || dev.calls.Load() != calls {
			t.Errorf("a scrape took %+v, and %d calls of Usage", did, dev.calls.Load()-calls)
		}
	})
}
