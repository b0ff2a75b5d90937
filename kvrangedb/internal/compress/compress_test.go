package compress

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

const sampleSize = 8 << 10

func start(t *testing.T) (*Compressor, *simkv.Device) {
	t.Helper()
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	return New(Config{
		Device: dev, SampleSize: func() int { return sampleSize }, Tight: func() bool { return false }, Wake: func() {},
	}), dev
}

// offer reports whether the compressor tried value, and whether that paid.
func offer(c *Compressor, value []byte) (tried, paid bool) {
	var s Shrinker
	var e pack.Entry
	e.Parse(pack.AppendEntry(nil, pack.Put, 0, []byte("key"), value, nil))
	paid = s.Shrink(c, &e, false) != nil
	return s.Memory() > 0, paid
}

func TestNoiseIsSeldomTriedAndDoesNotHideText(t *testing.T) {
	const n = 10_000
	for _, size := range []int{100, 2 * codec.MaxSmall} {
		c, _ := start(t)
		noiseTried, textShrunk := 0, 0
		for i := range uint64(n) {
			if tried, _ := offer(c, testgen.Noise(i, size)); tried {
				noiseTried++
			}
			if i%10 != 0 {
				continue
			}
			if _, paid := offer(c, bytes.Repeat(testgen.Record(i, 25), size/25)); paid {
				textShrunk++
			}
		}
		if noiseTried > n/20 || textShrunk != n/10 {
			t.Errorf("at %d bytes, %d values of noise were tried, and %d of text shrank", size, noiseTried, textShrunk)
		}
	}
}

func TestTrainingGrowsRareAndStoresOnlyWhatIsBetter(t *testing.T) {
	c, dev := start(t)
	trainings := 0
	for i := range uint64(50_000) {
		offer(c, testgen.Record(i, 100))
		if c.sampler.full.Load() {
			trainings++
		}
		if err := c.Train(); err != nil {
			t.Fatal(err)
		}
	}
	if stored := len(dev.Keys()) / 2; trainings > 6 || stored < 1 || stored > 2 {
		t.Errorf("%d trainings stored %d dictionaries", trainings, stored)
	}
}

func TestADictionaryDoesNotTakeTheNameOfOneThatHasLostACopy(t *testing.T) {
	d, err := codec.Train([][]byte{testgen.Record(1, 100)}, 100)
	if err != nil {
		t.Fatal(err)
	}
	for _, lost := range []bool{false, true} {
		c, dev := start(t)
		left := recordOf(d.ID())
		if lost {
			left = left.Copy()
		}
		if err := left.Save(dev, []byte("another store's")); err != nil {
			t.Fatal(err)
		}
		id, err := c.shelf.add(d)
		if err != nil || id == 0 || id == d.ID() || len(dev.Keys()) != 3 {
			t.Errorf("dictionary %d became %d, and the device has %d records: %v", d.ID(), id, len(dev.Keys()), err)
		}
	}
}

func TestAHugeValueIsCompressedOnlyIfItHalves(t *testing.T) {
	for noise, want := range map[int]bool{hugeSize / 4: true, hugeSize * 3 / 4: false} {
		c, _ := start(t)
		value := make([]byte, hugeSize)
		_, _ = rand.NewChaCha8([32]byte{}).Read(value[hugeSize-noise:])
		if _, paid := offer(c, value); paid != want {
			t.Errorf("with %d bytes of noise, it was compressed: %t", noise, paid)
		}
	}
}
