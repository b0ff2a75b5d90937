package codec

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"runtime"
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

func records(from, count, size int) (all [][]byte) {
	for i := range count {
		all = append(all, testgen.Record(uint64(from+i), size))
	}
	return all
}

func train(t testing.TB, samples [][]byte) *Dictionary {
	t.Helper()
	d, err := Train(samples, 4<<10)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func expand(c *Codec, compressed []byte, d *Dictionary) ([]byte, error) {
	h, err := Inspect(compressed)
	if err != nil {
		return nil, err
	}
	value := make([]byte, h.Size)
	return value, c.Decompress(value, compressed, &h, d)
}

// totalSize compresses values, checks that they come back, and adds up their compressed lengths.
func totalSize(t *testing.T, values [][]byte, effort Effort, d *Dictionary) (size int) {
	t.Helper()
	var c Codec
	const before = "before"
	for _, value := range values {
		out := c.Compress([]byte(before), value, effort, d)
		got, err := expand(&c, out[len(before):], d)
		if err != nil || !bytes.Equal(got, value) || string(out[:len(before)]) != before {
			t.Fatalf("%d bytes at effort %d came back as %d: %v", len(value), effort, len(got), err)
		}
		size += len(out) - len(before)
	}
	return size
}

func TestEverySizeComesBackAtEveryEffort(t *testing.T) {
	var values [][]byte
	for _, size := range []int{1, 15, 24, 127, 128, 511, 512, MaxSmall, MaxSmall + 1, 128 << 10, 3 * zstdWindow} {
		values = append(values, testgen.Record(1, size), testgen.Noise(1, size), make([]byte, size))
	}
	for _, d := range []*Dictionary{nil, train(t, records(0, 200, 150))} {
		for effort := Fast; effort <= Strongest; effort++ {
			totalSize(t, values, effort, d)
		}
	}
}

func TestMoreEffortMakesLongValuesSmaller(t *testing.T) {
	long := records(0, 4, 64<<10)
	if fast, strong := totalSize(t, long, Fast, nil), totalSize(t, long, Strong, nil); strong > fast*3/4 {
		t.Errorf("%d bytes with the strong effort, and %d with the fast one", strong, fast)
	}
}

func TestADictionaryShrinksWhatDoesNotCompressAlone(t *testing.T) {
	var hashes [][]byte
	for i := range 400 {
		hashes = append(hashes, hex.AppendEncode(nil, testgen.Noise(uint64(i), 64)))
	}
	for name, c := range map[string]struct {
		values      [][]byte
		mostPercent int
	}{"records": {records(1000, 400, 128), 30}, "hashes": {hashes, 60}} {
		samples, others := c.values[:200], c.values[200:]
		const plain = 200 * 128
		alone, helped := totalSize(t, others, Fast, nil), totalSize(t, others, Fast, train(t, samples))
		if alone < plain*9/10 || helped > plain*c.mostPercent/100 {
			t.Errorf("%s: %d bytes take %d alone, and %d with a dictionary", name, plain, alone, helped)
		}
	}
}

func TestTrainingRepeatsAndARenamedDictionaryIsTheSame(t *testing.T) {
	samples := records(0, 200, 150)
	d := train(t, samples)
	if !bytes.Equal(d.Bytes(), train(t, samples).Bytes()) {
		t.Error("two trainings differ")
	}
	renamed := d.Renamed()
	if renamed.ID() == d.ID() || totalSize(t, samples, Fast, renamed) != totalSize(t, samples, Fast, d) {
		t.Errorf("dictionary %d was renamed %d", d.ID(), renamed.ID())
	}
}

func TestAStreamGetsNoMoreMemoryThanItsHeaderSays(t *testing.T) {
	var c Codec
	for effort := Fast; effort <= Strong; effort++ {
		bomb := c.Compress(nil, make([]byte, MaxSize), effort, nil)
		_, sizeLength := binary.Uvarint(bomb)
		for _, size := range []uint64{100, MaxSize + 1, 1 << 62} {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := expand(&c, append(binary.AppendUvarint(nil, size), bomb[sizeLength:]...), nil)
			runtime.ReadMemStats(&after)
			if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrMalformed) || allocated > 1<<20 {
				t.Errorf("effort %d, size %d: %d bytes were allocated: %v", effort, size, allocated, err)
			}
		}
	}
}

// FuzzValues takes its input both as a value and as a compressed one.
func FuzzValues(f *testing.F) {
	var c Codec
	d := train(f, records(0, 200, 150))
	for _, with := range []*Dictionary{nil, d} {
		f.Add(c.Compress(nil, testgen.Record(1, 600), Fast, with))
		f.Add(c.Compress(nil, testgen.Record(1, 600), Strong, with))
		f.Add(c.Compress(nil, testgen.Noise(1, 60), Fast, with))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		if _, err := expand(&c, input, d); err != nil && !errors.Is(err, ErrMalformed) {
			t.Fatal(err)
		}
		if len(input) > 0 {
			totalSize(t, [][]byte{input}, Fast, d)
		}
	})
}

func FuzzDictionaries(f *testing.F) {
	f.Add(train(f, records(0, 20, 50)).Bytes())
	f.Fuzz(func(t *testing.T, stored []byte) {
		if d, err := ParseDictionary(stored); err == nil {
			totalSize(t, records(0, 2, 100), Fast, d)
		}
	})
}
