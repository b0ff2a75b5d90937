package dataset

import (
	"encoding/json"
	"testing"

	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zstd"
)

// filled returns every record of s in key order, as one client would write them.
func filled(t *testing.T, s *Set) (keys []Key, values [][]byte) {
	var random Random
	var key, other Key
	value := s.NewValue(&random)
	for rank := range s.Records {
		s.Key(&key, rank)
		s.Key(&other, rank+1)
		value = s.Fill(value, key[:], &random)
		if !s.IsValue(value, key[:]) || s.IsValue(value, other[:]) || s.IsValue(value[:len(value)-1], key[:]) {
			t.Fatalf("value %d is not told from another key's, or from a short one", rank)
		}
		keys, values = append(keys, key), append(values, append([]byte{}, value...))
	}
	return keys, values
}

func TestValuesDoNotCompressTogether(t *testing.T) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression))
	if err != nil {
		t.Fatal(err)
	}
	for _, size := range []int{16, 100, 1000, 4000} {
		var all []byte
		_, values := filled(t, New(int64(1<<20/size), size, 1))
		for _, value := range values {
			all = append(all, value...)
		}
		if packed := len(encoder.EncodeAll(all, nil)); packed < len(all)*99/100 {
			t.Errorf("%d bytes of values of %d B compress to %d", len(all), size, packed)
		}
	}
}

// RocksDB's default is Snappy, on blocks of 4 KiB of keys and values.
func TestEventsCompressToAThird(t *testing.T) {
	keys, values := filled(t, NewEvents(5000, 1))
	var block []byte
	var raw, packed int
	for i, value := range values {
		if !json.Valid(value) {
			t.Fatalf("not JSON: %s", value)
		}
		if block = append(append(block, keys[i][:]...), value...); len(block) >= 4096 || i == len(values)-1 {
			raw, packed, block = raw+len(block), packed+len(snappy.Encode(nil, block)), block[:0]
		}
	}
	mean, ratio := raw/len(values)-KeySize, float64(packed)/float64(raw)
	t.Logf("events of %d B compress to %.3f, such as %s", mean, ratio, values[0])
	if mean < EventSize-15 || mean > EventSize+15 || ratio < 0.3 || ratio > 0.38 {
		t.Error("want about 300 B, and a third")
	}
}

func TestEveryPointArrivesOnceAndRanksAreInOrder(t *testing.T) {
	s, arrived := NewSeries(30_000, 1), map[Point]bool{}
	var p, previous Point
	for i := range s.Points() {
		s.Arrival(&p, i)
		arrived[p] = true
	}
	for rank := range s.Points() {
		if s.Ranked(&p, rank); !arrived[p] || string(p.Key[:]) <= string(previous.Key[:]) {
			t.Fatalf("point %d, %q, never arrived or is out of order", rank, p.Key)
		}
		previous = p
	}
	if len(s.names[0])+8 != PointKeySize || len(arrived) != 30_000 {
		t.Errorf("%d points, of series with names such as %q", len(arrived), s.names[0])
	}
}
