package lsm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/internal/index"
)

// storeConfig has the sizes of a store with default options.
func storeConfig() Config {
	config := tinyConfig()
	config.CacheSize = 1 << 30
	*config.Sizes() = index.Sizes{Block: 8<<10 - 8, PartitionKeys: 256 << 10, PartitionBytes: 16 << 20, Kept: 2 << 20, Rewrite: 32 << 20}
	return config
}

// randomEntry has a key of 16 bytes, and a payload like a pointer's, of 6 to 8.
func randomEntry(i int) index.Entry {
	key := xxh3.Hash128(binary.BigEndian.AppendUint64(nil, uint64(i))).Bytes()
	return index.Entry{Key: key[:], Payload: key[:6+key[15]%3]}
}

// seriesEntry is a point of one of 500 time series, with a key of 30 bytes and a payload of 8.
func seriesEntry(i int) index.Entry {
	key := fmt.Appendf(nil, "host%04d/cpu/load/%012d", i%500, 1_700_000_000+i/500*10)
	return index.Entry{Key: key, Payload: key[22:]}
}

// fill adds so many entries in flushes, as a store does, and keeps no model of them.
func (m *modelled) fill(keys, flushes int, entry func(int) index.Entry) {
	for flush := range flushes {
		var batch []index.Entry
		for i := flush * keys / flushes; i < (flush+1)*keys/flushes; i++ {
			batch = append(batch, entry(i))
		}
		slices.SortFunc(batch, func(a, b index.Entry) int { return bytes.Compare(a.Key, b.Key) })
		m.undropped += len(batch)
		m.change(func(e index.Edit) error { return e.Add(slices.Values(batch), nil) })
		m.compact(index.Routine)
	}
}

func BenchmarkIndex(b *testing.B) {
	const keys = 2_000_000
	for _, shape := range []struct {
		name  string
		entry func(int) index.Entry
	}{{"random", randomEntry}, {"series", seriesEntry}} {
		b.Run(shape.name, func(b *testing.B) {
			m := newModelled(b, storeConfig())
			m.fill(keys, 7, shape.entry)
			var probes []byte
			for i := range 1 << 19 {
				probes = append(probes, shape.entry(i*7919%keys).Key...)
			}
			m.compact(index.FoldAll)
			b.Run("folded", func(b *testing.B) { m.benchmarkReads(b, probes, len(shape.entry(0).Key)) })
			m.compact(index.Rewrite)
			b.Run("compacted", func(b *testing.B) { m.benchmarkReads(b, probes, len(shape.entry(0).Key)) })
			m.index.CacheSize = 1 << 20
			m.reload()
			b.Run("uncached", func(b *testing.B) { m.benchmarkReads(b, probes, len(shape.entry(0).Key)) })
		})
	}
}

// benchmarkReads reads at the keys that lie end to end in probes.
func (m *modelled) benchmarkReads(b *testing.B, probes []byte, keyLen int) {
	var tally index.Tally
	at := 0
	next := func() []byte {
		at = (at + keyLen) % len(probes)
		return probes[at : at+keyLen]
	}
	b.Run("Get", func(b *testing.B) {
		var e index.Entry
		for b.Loop() {
			if verdict, err := m.Find(next(), &e, &tally); verdict != index.Found {
				b.Fatal(verdict, err)
			}
		}
		stats := m.Stats()
		b.ReportMetric(float64(stats.StoredBytes)/float64(stats.Entries), "B/key")
	})
	for _, length := range []int{20, 1000} {
		b.Run(fmt.Sprint("scan ", length), func(b *testing.B) {
			s := m.Scan(index.Range{}, &tally, nil)
			for b.Loop() {
				e := s.Seek(next(), index.Forward)
				for i := 1; i < length && e != nil; i++ {
					e = s.Step()
				}
			}
		})
	}
}
