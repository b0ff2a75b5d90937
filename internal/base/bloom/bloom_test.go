package bloom

import (
	"fmt"
	"slices"
	"testing"
)

// firstRelease is the filter that the first release, with bits-and-blooms/bloom v3.7.2, stored for everyLength.
var firstRelease = []uint64{
	0x424103f26c0f2319, 0x1a5d268123a065c0, 0x00e38c723f1114f9, 0xcd637c199c04dd8f, 0xe1c0f5046b4e16f0,
	0x6289bf82b16f5b0e, 0x1e09f3c422606c03, 0x01d4fe0019350005, 0x4b200e42c5e2c3dd, 0xe46d10a389130724,
}

// everyLength returns a key of each length up to three blocks.
func everyLength() [][]byte {
	keys := make([][]byte, 3*blockSize+1)
	for length := range keys {
		for i := range length {
			keys[length] = append(keys[length], byte(255-7*i-length))
		}
	}
	return keys
}

func TestStoredFormIsStable(t *testing.T) {
	keys := everyLength()
	built, stored := New(12*len(keys)), From(firstRelease)
	for _, key := range keys {
		built.Add(key)
		if !stored.Test(key) {
			t.Errorf("the stored filter hides the key of %d bytes", len(key))
		}
	}
	if !slices.Equal(built.Words(), firstRelease) {
		t.Errorf("the keys set the bits %#x", built.Words())
	}
}

// The format names a published hash, so that others can write a reader.
func TestHashIsMurmurHash3(t *testing.T) {
	for key, want := range map[string][2]uint64{
		"":      {0, 0},
		"hello": {0xcbd8a7b341bd9b02, 0x5b1e906a48ae1d19},
		"The quick brown fox jumps over the lazy dog": {0xe34bbc7bbc071b6c, 0x7a433ca9c49a9347},
	} {
		if h := hashKey([]byte(key)); [2]uint64(h[:2]) != want {
			t.Errorf("%q has the hash %#x, want %#x", key, h[:2], want)
		}
	}
	for _, key := range everyLength() {
		if h, extended := hashKey(key), hashKey(append(key, 1)); !slices.Equal(h[2:], extended[:2]) {
			t.Errorf("the second hash of %d bytes is not that of the key and a byte 1", len(key))
		}
	}
}

func TestFewAbsentKeysPass(t *testing.T) {
	const keys = 10_000
	f := New(12 * keys)
	for i := range keys {
		f.Add(fmt.Append(nil, "present", i))
	}
	passed := 0
	for i := range keys {
		if f.Test(fmt.Append(nil, "absent", i)) {
			passed++
		}
	}
	if passed > keys/200 {
		t.Errorf("%d of %d absent keys passed", passed, keys)
	}
}
