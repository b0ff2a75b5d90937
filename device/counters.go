package device

import "sync/atomic"

// Counters counts a device's commands, failed ones included, and the bytes that they carried.
type Counters struct {
	// Reads counts retrieves and existence checks, and Writes stores and creates.
	Reads, Writes, Deletes, Flushes, Lists uint64
	// BytesRead counts the values returned, and BytesWritten the keys and values stored.
	BytesRead, BytesWritten uint64
	// BytesMoved counts what the device rewrote to reclaim space, if it tells. It is not part of BytesWritten.
	BytesMoved uint64
}

// Since returns the counts added after earlier was taken.
func (c Counters) Since(earlier Counters) Counters {
	return Counters{
		Reads:        c.Reads - earlier.Reads,
		Writes:       c.Writes - earlier.Writes,
		Deletes:      c.Deletes - earlier.Deletes,
		Flushes:      c.Flushes - earlier.Flushes,
		Lists:        c.Lists - earlier.Lists,
		BytesRead:    c.BytesRead - earlier.BytesRead,
		BytesWritten: c.BytesWritten - earlier.BytesWritten,
		BytesMoved:   c.BytesMoved - earlier.BytesMoved,
	}
}

// Meter keeps Counters for a back end. The zero value is ready, and safe for many goroutines.
type Meter struct {
	Reads, BytesRead atomic.Uint64
	_                [48]byte // readers and writers update different cache lines

	Writes, BytesWritten, Deletes, Flushes, Lists, BytesMoved atomic.Uint64
}

// Counters returns the current counts.
func (m *Meter) Counters() Counters {
	return Counters{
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
