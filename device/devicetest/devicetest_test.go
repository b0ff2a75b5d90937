package devicetest_test

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
	"github.com/kvrangedb/kvr/device/simkv"
)

func ExampleChecks() {
	dev, err := device.Open("mem:", device.OpenOrCreate)
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	for _, check := range devicetest.Checks()[:2] {
		fmt.Println(check.Name, check.Run(dev))
	}
	// Output:
	// limits <nil>
	// store-retrieve <nil>
}

func newDevice(t *testing.T) *simkv.Device {
	d, err := simkv.NewMemory(simkv.Config{Profile: "nvme"})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestChecksLeaveADeviceAsTheyFoundIt(t *testing.T) {
	d := newDevice(t)
	foreign := [][]byte{{0}, []byte("somebody's"), {0xF7}, {0xF7, 0, 0, 0}}
	for _, key := range foreign {
		if err := d.Store(key, key); err != nil {
			t.Fatal(err)
		}
	}
	d.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op != simkv.OpFlush && (len(c.Key) < 4 || c.Key[0] != 0xF7) {
			t.Errorf("%v of %x", c.Op, c.Key)
		}
		return simkv.Fault{}
	})
	for _, check := range devicetest.Checks() {
		if err := check.Run(d); err != nil || !slices.EqualFunc(d.Keys(), foreign, bytes.Equal) {
			t.Fatalf("%s returned %v, and left %d keys", check.Name, err, len(d.Keys()))
		}
	}
}

type (
	overwritingCreate struct{ device.Device }
	idleDelete        struct{ device.Device }
	paddedKeys        struct{ device.Device }
	replacingRetrieve struct{ device.Device }
	onePageList       struct{ device.Device }
	firstPrefixOnly   struct{ device.Device }
	openClaim         struct{ device.Device }
	idleCounters      struct{ device.Device }
)

func (d overwritingCreate) Create(key, value []byte) error { return d.Store(key, value) }
func (idleDelete) Delete([]byte) error                     { return nil }
func (openClaim) Claim(device.Access) (func(), error)      { return func() {}, nil }
func (idleCounters) Counters() device.Counters             { return device.Counters{} }

func (d paddedKeys) Store(key, value []byte) error {
	return d.Device.Store(append(bytes.Clone(key), make([]byte, 16-len(key))...), value)
}

func (d replacingRetrieve) Retrieve(key, buf []byte) ([]byte, error) {
	return d.Device.Retrieve(key, buf[:0])
}

func (d onePageList) List(prefix device.Prefix, visit func([]byte) error) error {
	n := 0
	return d.Device.List(prefix, func(key []byte) error {
		if n++; n > 1638 {
			return nil
		}
		return visit(key)
	})
}

func (d firstPrefixOnly) ListMany(prefixes []device.Prefix, visit func([]byte) error) error {
	return d.List(prefixes[0], visit)
}

func TestChecksCatchBrokenDevices(t *testing.T) {
	broken := map[string]device.Device{
		"create":       overwritingCreate{newDevice(t)},
		"create-race":  overwritingCreate{newDevice(t)},
		"delete":       idleDelete{newDevice(t)},
		"usage":        idleDelete{newDevice(t)},
		"key-identity": paddedKeys{newDevice(t)},
		"buffers":      replacingRetrieve{newDevice(t)},
		"list":         onePageList{newDevice(t)},
		"list-many":    firstPrefixOnly{newDevice(t)},
		"claim":        openClaim{newDevice(t)},
		"counters":     idleCounters{newDevice(t)},
	}
	for _, check := range devicetest.Checks() {
		if dev, ok := broken[check.Name]; ok && check.Run(dev) == nil {
			t.Errorf("%s passed a %T", check.Name, dev)
		}
		delete(broken, check.Name)
		dead := newDevice(t)
		if dead.CutPower(nil); !errors.Is(check.Run(dead), simkv.ErrPowerCut) {
			t.Errorf("%s did not report a dead device", check.Name)
		}
	}
	if len(broken) > 0 {
		t.Errorf("no checks have the names in %v", broken)
	}
}
