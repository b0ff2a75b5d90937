package rangefilter

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bits-and-blooms/bloom/v3"
	"github.com/zeebo/xxh3"
)

const benchKeys = 1 << 17

// benchSet returns random keys from a narrow slice of the key space, adjacent in memory as in an index block.
func benchSet(seed uint64, width int) keySet {
	r := rand.New(rand.NewPCG(seed, seed))
	keys := newKeySet(benchKeys, func() []byte { return append(be(r.Uint64()>>6), be(r.Uint64())...)[:width] })
	return slices.Collect(slices.Chunk(slices.Concat(keys...), width))
}

// plainBloom is the peer: one bloom/v3 filter with the bits of our bottom level.
func plainBloom() *bloom.BloomFilter { return bloom.New(16*benchKeys, 11) }

func BenchmarkBuild(b *testing.B) {
	for _, width := range []int{8, 16} {
		keys := benchSet(1, width)
		run := func(name string, build func()) {
			b.Run(fmt.Sprintf("%dB/%s", width, name), func(b *testing.B) {
				for b.Loop() {
					build()
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(keys)), "ns/key")
			})
		}
		run("rangefilter", func() { keys.build(Options{}, len(keys)) })
		run("bloom", func() {
			f := plainBloom()
			for _, k := range keys {
				f.Add(k)
			}
		})
	}
}

func benchQuery(b *testing.B, name string, keys keySet, ask func(key []byte) bool) {
	b.Run(name, func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			ask(keys[i%benchKeys])
		}
	})
}

func BenchmarkPoint(b *testing.B) {
	keys, absent := benchSet(1, 16), benchSet(2, 16)
	f, plain, located := keys.build(Options{}, len(keys)), plainBloom(), plainBloom()
	locations := make([]uint64, located.K())
	locate := func(key []byte) []uint64 {
		h := xxh3.Hash128(key)
		for i := range locations {
			locations[i] = h.Lo + uint64(i)*h.Hi
		}
		return locations
	}
	for _, k := range keys {
		plain.Add(k)
		for _, l := range locate(k) {
			located.BitSet().Set(uint(l) % located.Cap())
		}
	}
	for i, set := range []keySet{absent, keys} {
		kind := []string{"absent", "present"}[i]
		benchQuery(b, kind+"/rangefilter", set, f.MayContain)
		benchQuery(b, kind+"/bloom", set, plain.Test)
		benchQuery(b, kind+"/bloom-xxh3", set, func(k []byte) bool { return located.TestLocations(locate(k)) })
	}
}

func BenchmarkRange(b *testing.B) {
	keys := benchSet(1, 8)
	f := keys.build(Options{}, len(keys))
	lo, hi := make([]byte, 8), make([]byte, 8)
	after := func(n uint64) func([]byte) bool {
		return func(k []byte) bool {
			first := binary.BigEndian.Uint64(k) + 1
			binary.BigEndian.PutUint64(lo, first)
			binary.BigEndian.PutUint64(hi, first+n)
			return f.MayContainRange(lo, hi)
		}
	}
	benchQuery(b, "16-after-a-key", keys, after(16))
	benchQuery(b, "wide", keys, after(1<<56))
	benchQuery(b, "unbounded", keys, func(k []byte) bool { return f.MayContainRange(k, nil) })
}
