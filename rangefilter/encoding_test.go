package rangefilter

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
)

func roundTrip(t *testing.T, f *Filter) *Filter {
	t.Helper()
	data, _ := f.AppendBinary([]byte("x"))
	var g Filter
	if err := g.UnmarshalBinary(data[1:]); err != nil {
		t.Fatal(err)
	}
	want := bytes.Clone(data[1:])
	clear(data)
	if got, _ := g.MarshalBinary(); !bytes.Equal(got, want) {
		t.Fatal("decoding changed the filter")
	}
	return &g
}

// storedSample has all three kinds of level, and some keys longer than the bottom one.
func storedSample() []byte { return sampleWith(Options{BitsPerKey: 30}) }

func focusedSample() []byte { return sampleWith(Options{Focus: Focus{Depth: 85, Bits: 12}}) }

func sampleWith(opts Options) []byte {
	var keys keySet
	for i := range uint64(600) {
		keys = append(keys, fmt.Appendf(be(i/30*5), "%x.txt%.*s", mix(i)|1<<63, i%50/49, "~"))
	}
	data, _ := keys.sorted().build(opts, len(keys)).MarshalBinary()
	return data
}

// A change of hashing would make stored filters hide keys, so it needs a new format version.
func TestStoredFormIsStable(t *testing.T) {
	if got := xxh3.Hash(storedSample()); got != 0xc87f90efebd7cd3a {
		t.Errorf("stored form has hash %#x", got)
	}
	if got := xxh3.Hash(focusedSample()); got != 0xfcfd71c4b7e4b62f {
		t.Errorf("stored form with a focus has hash %#x", got)
	}
}

func TestMalformedDataIsRefused(t *testing.T) {
	data := storedSample()
	bad := [][]byte{
		append(bytes.Clone(data), 0),
		append([]byte{focusedVersion + 1}, data[1:]...),
		appendInts(nil, formatVersion, 1, 1, 1, 0, 0, 0),               // keys but no level
		appendInts(nil, formatVersion, 1, 1, 1, 0, 0, 1, 64, 4, 1<<30), // a huge level
	}
	for _, whole := range [][]byte{data, focusedSample()} {
		for n := range whole {
			bad = append(bad, whole[:n])
		}
	}
	var f Filter
	f.Add([]byte("kept"))
	for i, b := range bad {
		if err := f.UnmarshalBinary(b); !errors.Is(err, device.ErrCorrupt) || !f.MayContain([]byte("kept")) {
			t.Fatalf("case %d: error %v, or the filter changed", i, err)
		}
	}
}

func FuzzUnmarshalBinary(f *testing.F) {
	small, _ := keySet{[]byte("a")}.build(Options{}, 1).MarshalBinary()
	f.Add(small, []byte("a"))
	f.Add(storedSample(), be(5))
	f.Add(focusedSample(), append(be(5), "8a"...))
	f.Fuzz(func(t *testing.T, data, key []byte) {
		var filter Filter
		if err := filter.UnmarshalBinary(data); err != nil {
			if !errors.Is(err, device.ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		filter.MayContain(key)
		filter.MayContainPrefix(key)
		filter.MayContainRange(key, data)
		filter.MayContainRange(key, append(bytes.Clone(key), 0xff))
		filter.Add(key)
		g := roundTrip(t, &filter)
		if !g.MayContain(key) || !g.MayContainPrefix(key) || !g.MayContainRange(key, append(bytes.Clone(key), 0)) {
			t.Fatal("an added key is hidden")
		}
	})
}
