package rask

import (
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/tidwall/btree"
)

// blockMap maps blocks to addresses. A read returns the sum of its blocks' addresses.
type blockMap interface {
	write(r Range, address uint64)
	read(r Range) uint64
}

func sumAddresses(first, n uint64) uint64 { return first*n + n*(n-1)/2 }

type raskMap struct{ *Index[uint64] }

func (m raskMap) write(r Range, address uint64) { m.Put(r, address) }

func (m raskMap) read(r Range) (sum uint64) {
	for part, address := range m.Get(r) {
		sum += sumAddresses(address, part.Len())
	}
	return sum
}

// perBlockTree has an entry for each block. It uses the unlocked Map, and one descent for a read.
type perBlockTree struct{ btree.Map[uint64, uint64] }

func (m *perBlockTree) write(r Range, address uint64) {
	for i := range r.Len() {
		m.Set(r.Start+i, address+i)
	}
}

func (m *perBlockTree) read(r Range) (sum uint64) {
	m.Ascend(r.Start, func(block, address uint64) bool {
		if block < r.End {
			sum += address
		}
		return block+1 < r.End
	})
	return sum
}

// perRangeTree has an entry for each visible piece, keyed by its end, and trims what a write overlaps.
type perRangeTree struct {
	btree.Map[uint64, extent]
	overlapped []entry[uint64]
}

type extent struct{ start, address uint64 }

func (m *perRangeTree) overlapping(r Range) []entry[uint64] {
	m.overlapped = m.overlapped[:0]
	m.Ascend(r.Start+1, func(end uint64, e extent) bool {
		if e.start < r.End {
			m.overlapped = append(m.overlapped, entry[uint64]{Range{e.start, end}, e.address})
		}
		return end < r.End
	})
	return m.overlapped
}

func (m *perRangeTree) write(r Range, address uint64) {
	for _, e := range m.overlapping(r) {
		if e.End > r.End {
			m.Set(e.End, extent{r.End, e.value + r.End - e.Start})
		} else {
			m.Delete(e.End)
		}
		if e.Start < r.Start {
			m.Set(r.Start, extent{e.Start, e.value})
		}
	}
	m.Set(r.End, extent{r.Start, address})
}

func (m *perRangeTree) read(r Range) (sum uint64) {
	for _, e := range m.overlapping(r) {
		part := e.intersect(r)
		sum += sumAddresses(divideAddress(e.Range, e.value, part), part.Len())
	}
	return sum
}

func liveHeap() float64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

type measurement struct {
	writing, reading, bytes float64
	sum                     uint64
}

// measure makes operations writes and then as many reads, of 4 to 64 blocks at random places.
func measure(m blockMap, blocks uint64, operations int) (result measurement) {
	r := rand.New(rand.NewPCG(1, 1))
	next := func() Range {
		start := r.Uint64N(blocks)
		return Range{start, start + 4 + r.Uint64N(61)}
	}
	before := liveHeap()
	began := time.Now()
	for range operations {
		m.write(next(), r.Uint64())
	}
	result.writing = float64(time.Since(began))
	result.bytes = liveHeap() - before
	began = time.Now()
	for range operations {
		result.sum += m.read(next())
	}
	result.reading = float64(time.Since(began))
	return result
}

// BenchmarkAgainstBTree reports rask's own costs, then its throughput and memory as multiples of each peer's.
func BenchmarkAgainstBTree(b *testing.B) {
	const operations = 500000
	for _, load := range []struct {
		name   string
		blocks uint64
	}{{"sparse", 1 << 26}, {"filled", 1 << 24}, {"overwritten", 1 << 21}} {
		b.Run(load.name, func(b *testing.B) {
			for b.Loop() {
				own := measure(raskMap{newAddressIndex()}, load.blocks, operations)
				b.ReportMetric(own.writing/operations, "ns/write")
				b.ReportMetric(own.reading/operations, "ns/read")
				b.ReportMetric(own.bytes/1e6, "MB")
				compare := func(name string, m blockMap) {
					peer := measure(m, load.blocks, operations)
					if peer.sum != own.sum {
						b.Fatalf("the %s tree read other addresses", name)
					}
					b.ReportMetric(peer.writing/own.writing, name+"-writes-x")
					b.ReportMetric(peer.reading/own.reading, name+"-reads-x")
					b.ReportMetric((peer.writing+peer.reading)/(own.writing+own.reading), name+"-both-x")
					b.ReportMetric(own.bytes/peer.bytes, name+"-memory-x")
				}
				compare("block", &perBlockTree{})
				compare("range", &perRangeTree{})
			}
		})
	}
}

func BenchmarkTwoRanges(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		m := raskMap{newAddressIndex()}
		m.write(Range{0, 4096}, 1)
		m.write(Range{4096, 5000}, 2)
		m.read(everything)
	}
}
