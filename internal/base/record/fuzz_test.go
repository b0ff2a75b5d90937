package record

import (
	"bytes"
	"errors"
	"math"
	"runtime"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

// FuzzObject changes one record of an object, and the size in its reference.
func FuzzObject(f *testing.F) {
	f.Add([]byte("an object of three records"), uint8(1), []byte{0}, uint32(0))
	f.Add([]byte("an object of three records"), uint8(2), []byte{0, 0, 0, 0, 0, 4}, uint32(0))
	f.Add([]byte("ten bytes."), uint8(0), []byte{}, uint32(math.MaxInt32-10))
	f.Add([]byte{}, uint8(0), []byte{}, uint32(0))
	f.Fuzz(func(t *testing.T, body []byte, which uint8, flips []byte, grow uint32) {
		dev, err := simkv.NewMemory(simkv.Config{})
		if err != nil {
			t.Fatal(err)
		}
		objects := NewObjects(dev, 10, ID{Kind: Object, Epoch: 1})
		ref := objects.Put(body)
		id := ref.ID().Plus(uint64(which) % uint64(objects.Extent(ref).Count))
		harmed := grow%math.MaxInt32 != 0
		err = errors.Join(objects.Wait(), dev.Damage(id.Key(), func(value []byte) []byte {
			for i := range min(len(value), len(flips)) {
				value[i], harmed = value[i]^flips[i], harmed || flips[i] != 0
			}
			return value
		}))
		if err != nil {
			t.Fatal(err)
		}
		ref.Size += grow % math.MaxInt32
		if got, err := objects.Get(ref); harmed != errors.Is(err, device.ErrCorrupt) || !harmed && !bytes.Equal(got, body) {
			t.Fatalf("harmed: %v; got %q, %v", harmed, got, err)
		}
	})
}

func TestADamagedSizeTakesLittleMemory(t *testing.T) {
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	objects := NewObjects(dev, 1000, ID{Kind: Object, Epoch: 1})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err = objects.Get(Ref{Epoch: 1, Size: math.MaxInt32})
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, device.ErrCorrupt) || allocated > 1<<20 {
		t.Errorf("%d bytes were allocated: %v", allocated, err)
	}
}
