// Package admission knows how much room the device has, and decides which commits may take it.
//
// A commit is acknowledged before the device has it, and maintenance must be able to write in order to free
// anything. So commits are admitted only while the device has a reserve to spare, and deletes may use part of that.
// On a device whose figures cannot be trusted, the reserve is a ballast: real records, dropped when the device is full.
package admission

import (
	"math"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ballast"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// maxBallast bounds the ballast, which takes time to write.
const maxBallast = 64 << 20

// GaugeConfig is what a gauge is made with.
type GaugeConfig struct {
	Device device.Device
	Store  uint32
	// Sizes grow as the gauge sees the capacity do so.
	Sizes *sizing.Current
	// MayUseBallast is set for the writer that has the device to itself.
	MayUseBallast bool
	// Owed returns the bytes that acknowledged commits will yet add to the device's usage.
	Owed func() int64
	// Partitions returns how many the index has.
	Partitions func() int
	// BallastDropped is called when a write has found the device full.
	BallastDropped func()
}

// Gauge measures the device. It is safe for many goroutines.
type Gauge struct {
	config  GaugeConfig
	ballast *ballast.Device // nil if the device's figures can be trusted
	// borrowed is what deletes have written since the last reclaim, while the ballast was gone.
	borrowed atomic.Int64
	// layerRoom is what LayerRoom last returned.
	layerRoom atomic.Int64
	last      atomic.Pointer[reading]
}

// reading is a usage, and the bytes that the device had been sent by then.
type reading struct {
	device.Usage
	written uint64
}

// NewGauge takes the first reading.
func NewGauge(config GaugeConfig) (*Gauge, error) {
	g := &Gauge{config: config}
	g.last.Store(&reading{written: config.Device.Counters().BytesWritten})
	unreliable := config.Device.Limits().UsageUnreliable
	usage, err := g.ask()
	if err != nil && !unreliable {
		return nil, err
	}
	if config.MayUseBallast && unreliable {
		size := int64(maxBallast)
		if usage.Capacity > 0 {
			size = min(size, sizing.Reserve(usage.Capacity))
		}
		g.ballast = ballast.New(config.Device, config.Store, size, config.BallastDropped)
	}
	g.fitSizes(usage)
	return g, nil
}

// Device returns the device that the store must write through.
func (g *Gauge) Device() device.Device {
	if g.ballast != nil {
		return g.ballast
	}
	return g.config.Device
}

func (g *Gauge) ask() (device.Usage, error) {
	usage, err := g.config.Device.Usage()
	if err != nil {
		return device.Usage{}, err
	}
	g.last.Store(&reading{usage, g.config.Device.Counters().BytesWritten})
	return usage, nil
}

func (g *Gauge) fitSizes(usage device.Usage) {
	if g.ballast != nil {
		usage.Capacity = sizing.ReserveShare * g.ballast.Size()
	}
	g.config.Sizes.Fit(usage.Capacity)
}

func (g *Gauge) measure() (device.Usage, error) {
	usage, err := g.ask()
	if err == nil {
		g.fitSizes(usage)
	}
	return usage, err
}

// Refresh takes a reading for Space. If the device cannot tell, the last one stands.
func (g *Gauge) Refresh() { _, _ = g.measure() }

// OverdueGarbage returns the garbage that the device itself is working to free. It sends the device nothing.
func (g *Gauge) OverdueGarbage() int64 { return device.OverdueGarbage(g.config.Device) }

// Space is how full the device is, in bytes. Available leaves out the reserve.
type Space struct{ Capacity, Used, Available int64 }

// Space returns the last good reading, plus what was written since. It sends the device nothing.
func (g *Gauge) Space() Space {
	last := g.last.Load()
	used := last.Used + int64(g.config.Device.Counters().BytesWritten-last.written)
	if last.Capacity > 0 {
		used = max(last.Used, min(used, last.Capacity))
	}
	return Space{last.Capacity, used, max(0, last.Capacity-used-sizing.Reserve(last.Capacity)-g.layerRoom.Load())}
}

const unbounded = math.MaxInt64

const (
	// The smallest layer has a block, parity, a view, filters and two copies of its run list.
	recordsInLayer, smallRecord = 6, 64
	// On a device that separates copies, two of them take a sector each.
	recordsApart, sectorSize = 2, 4 << 10
	// The room for layers is at most this many reserves.
	maxLayerReserves = 2
)

// LayerRoom returns what is kept beside a reserve so that a flush can add a layer to every partition. A few scattered
// keys can do that, which is far more than their commits were charged.
func (g *Gauge) LayerRoom(reserve int64) int64 {
	limits := g.config.Device.Limits()
	layer := recordsInLayer * limits.Charge(record.KeySize, smallRecord)
	if _, separates := g.config.Device.(device.Separator); separates {
		layer += recordsApart * sectorSize
	}
	// The reserve itself allows for one.
	room := min(int64(g.config.Partitions()-1)*layer, maxLayerReserves*reserve)
	g.layerRoom.Store(room)
	return room
}

// room returns what is free besides the reserve and the room for layers, which may be negative, and the reserve.
func (g *Gauge) room() (free, reserve int64, err error) {
	if g.ballast != nil {
		if g.ballast.Held() {
			return unbounded, g.ballast.Size(), nil
		}
		return -g.borrowed.Load() - g.LayerRoom(g.ballast.Size()), g.ballast.Size(), nil
	}
	// In this order, what reaches the device meanwhile is counted twice, and never missed.
	owed := g.config.Owed()
	usage, err := g.measure()
	if err != nil || usage.Capacity == 0 {
		return unbounded, sizing.MaxReserve, err
	}
	reserve = sizing.Reserve(usage.Capacity)
	return usage.Capacity - usage.Used - owed - reserve - g.LayerRoom(reserve), reserve, nil
}

// A step of maintenance can hold its old records and its new ones at once.
const stepsHeldAtOnce = 2

// Tight reports whether a step of maintenance would eat into the reserve.
func (g *Gauge) Tight() bool {
	free, _, err := g.room()
	return err != nil || free < stepsHeldAtOnce*g.config.Sizes.Load().Step
}
