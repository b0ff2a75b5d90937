package lsmindex

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// A reserve is room that puts may not take. A delete first writes a tombstone, and a compaction holds what it rewrites
// twice, so without one a full device could never be emptied.
type reserve interface {
	// guard calls write, and fails with device.ErrNoSpace unless that leaves a portion of the reserve free.
	guard(keep portion, write func() error) error
}

// portion is how much of the reserve a write must leave.
type portion uint8

const (
	keepAll  portion = iota // for whatever can be refused or put off
	keepHalf                // for deletes, which must leave room for the compaction that drops them
	keepNone                // for that compaction
)

// maxReserve is twice the room for the few partitions that one step of compaction rewrites. A smaller device keeps half
// of itself, which is room to hold everything twice.
const maxReserve = 16 << 20

func reserveSize(capacity int64) int64 {
	if capacity == 0 {
		return maxReserve
	}
	return min(maxReserve, capacity/2)
}

func newReserve(dev device.Device) (reserve, error) {
	if !dev.Limits().UsageUnreliable {
		return countedReserve{dev}, nil
	}
	usage, err := dev.Usage()
	if err != nil {
		return nil, err
	}
	const minRecords, maxRecordSize = 8, 256 << 10
	size := reserveSize(usage.Capacity)
	recordSize := max(1, min(int64(dev.Limits().MaxValue), maxRecordSize, size/minRecords))
	records := uint64(size / recordSize)
	return &ballast{dev: dev, recordSize: int(recordSize), records: records, end: records}, nil
}

// countedReserve is for a device that knows how full it is.
type countedReserve struct{ dev device.Device }

func (r countedReserve) guard(keep portion, write func() error) error {
	before, err := r.dev.Usage()
	if err != nil {
		return err
	}
	if err := write(); err != nil || keep == keepNone || before.Capacity == 0 {
		return err
	}
	floor := reserveSize(before.Capacity)
	if keep == keepHalf {
		floor = min(floor, before.Capacity-before.Used) / 2 // other users of the device may have taken some
	}
	after, err := r.dev.Usage()
	if err == nil && after.Capacity-after.Used < floor {
		return fmt.Errorf("%w: its last %d bytes are kept for deletes and compaction", device.ErrNoSpace, floor)
	}
	return err
}

// ballast is for a device that does not. It fills the reserve with records, and deletes them to lend it.
type ballast struct {
	dev        device.Device
	recordSize int
	records    uint64
	// The records below held are on the device, and those from end on are not. After a power cut any in between may be.
	held, end uint64
}

func (b *ballast) guard(keep portion, write func() error) error {
	var err error
	switch keep {
	case keepAll:
		err = b.resize(b.records)
	case keepHalf:
		err = b.resize(b.records / 2)
		if errors.Is(err, device.ErrNoSpace) { // other users of the device have taken some
			err = b.resize(b.held / 2)
		}
	case keepNone:
		err = b.resize(0)
	}
	if err != nil {
		return fmt.Errorf("keep room for deletes and compaction: %w", err)
	}
	return write()
}

func (b *ballast) resize(records uint64) error {
	b.held = min(b.held, records)
	for ; b.end > records; b.end-- {
		if err := b.dev.Delete(ballastKey(b.end - 1)); err != nil {
			return err
		}
	}
	b.end = records
	for ; b.held < records; b.held++ {
		present, err := b.dev.Exist(ballastKey(b.held))
		if err == nil && !present {
			err = b.dev.Store(ballastKey(b.held), make([]byte, b.recordSize))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func ballastKey(n uint64) []byte { return record.ID{Kind: record.Ballast, Number: n}.Key() }
