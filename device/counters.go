package device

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
