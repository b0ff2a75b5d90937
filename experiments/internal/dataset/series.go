package dataset

import (
	"encoding/binary"
	"fmt"
	"math"
)

// The sizes of a point's key and value.
const (
	PointKeySize   = 30
	PointValueSize = 8
)

// Point is one reading. Its key is the name of its series and then its time in nanoseconds, and its value a float64.
type Point struct {
	Key   [PointKeySize]byte
	Value [PointValueSize]byte
}

// Series is what some hosts report of four gauges, every ten seconds.
type Series struct {
	// names are in key order.
	names        []string
	length, seed uint64
}

const (
	pointsInSeries         = 3000
	firstNanos, nanosApart = firstTime * 1_000_000, 10_000_000_000
)

// NewSeries returns about so many points.
func NewSeries(points int64, seed uint64) *Series {
	s := &Series{seed: Mix(seed)}
	for host := 0; host == 0 || int64(len(s.names)) < points/pointsInSeries; host++ {
		for _, gauge := range []string{"cpu", "dsk", "mem", "net"} {
			s.names = append(s.names, fmt.Sprintf("stats/host-%06d/%s/", host, gauge))
		}
	}
	s.length = uint64(points) / uint64(len(s.names))
	return s
}

// Points counts the points of all the series.
func (s *Series) Points() uint64 { return s.length * uint64(len(s.names)) }

// Bytes is the size of all keys and values.
func (s *Series) Bytes() int64 { return int64(s.Points()) * (PointKeySize + PointValueSize) }

// Arrival sets p to the i-th point in order of time, in which the series take turns.
func (s *Series) Arrival(p *Point, i uint64) {
	s.point(p, i%uint64(len(s.names)), i/uint64(len(s.names)))
}

// Ranked sets p to the point of that rank in key order.
func (s *Series) Ranked(p *Point, rank uint64) { s.point(p, rank/s.length, rank%s.length) }

// point gives a gauge a level of its own, and noise that fills the mantissa, as that of a computed rate does.
func (s *Series) point(p *Point, series, tick uint64) {
	binary.BigEndian.PutUint64(p.Key[copy(p.Key[:], s.names[series]):], firstNanos+tick*nanosApart)
	level, noise := float64(Mix(s.seed+series)%90), float64(Mix(s.seed^series<<32^tick))/math.MaxUint64
	binary.LittleEndian.PutUint64(p.Value[:], math.Float64bits(level+10*noise))
}
