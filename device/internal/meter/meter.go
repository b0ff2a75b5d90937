// Package meter counts a back end's commands.
package meter

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
)

// Meter keeps the counters for a back end. The zero value is ready, and safe for many goroutines.
type Meter struct {
	Reads, BytesRead atomic.Uint64
	_                [48]byte // readers and writers update different cache lines

	Writes, BytesWritten, Deletes, Flushes, Lists, BytesMoved atomic.Uint64
}

// Counters returns the current counts.
func (m *Meter) Counters() device.Counters {
	return device.Counters{
		Reads:        m.Reads.Load(),
		Writes:       m.Writes.Load(),
		Deletes:      m.Deletes.Load(),
		Flushes:      m.Flushes.Load(),
		Lists:        m.Lists.Load(),
		BytesRead:    m.BytesRead.Load(),
		BytesWritten: m.BytesWritten.Load(),
		BytesMoved:   m.BytesMoved.Load(),
	}
}
