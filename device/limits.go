package device

import "fmt"

// Limits describes what a device accepts and what suits it.
type Limits struct {
	// MinKey and MaxKey bound the length of a key, and MaxValue that of a value, in bytes.
	MinKey, MaxKey, MaxValue int
	// OversizeValue, if it is above MaxValue, bounds the values that the device tries to carry though its host may
	// refuse them, with ErrValueSize. It serves data that was laid out for a higher MaxValue.
	OversizeValue int
	// OptimalValue is the value size below which smaller stores are no faster.
	OptimalValue int
	// A record adds at most RecordOverhead + len(key) + max(len(value), MinCharge) to Usage.Used.
	RecordOverhead, MinCharge int
	// QueueDepth is how many commands are worth having in flight, each from a goroutine of its own. It is 1 for a
	// device that does its work on the caller's processor. A [Viewer] or a [Pager] overlaps reads as it sees fit.
	QueueDepth int
	// UsageUnreliable is set if Usage may be stale or wrong, so that only ErrNoSpace shows a full device.
	UsageUnreliable bool
	// Remote is set if other hosts can reach the device, so that a claim cannot keep a second writer out.
	Remote bool
	// AppendOnly is set if a record that is stored again takes new room, and the old stays taken until the device has
	// moved what lies around it. Making a record shorter then frees nothing at first.
	AppendOnly bool
}

// Check returns ErrKeySize or ErrValueSize if a record of these lengths is outside the limits. An oversize value
// passes.
func (l *Limits) Check(keyLen, valueLen int) error {
	if keyLen < l.MinKey || keyLen > l.MaxKey {
		return fmt.Errorf("%w: %d bytes, and the device takes %d to %d", ErrKeySize, keyLen, l.MinKey, l.MaxKey)
	}
	if longest := max(l.MaxValue, l.OversizeValue); valueLen > longest {
		return fmt.Errorf("%w: %d bytes, and the device takes up to %d", ErrValueSize, valueLen, longest)
	}
	return nil
}

// ReadsFromMemory reports whether reading a record again costs about what a cache in front of the device would.
func (l *Limits) ReadsFromMemory() bool { return l.QueueDepth <= 1 }

// Charge is the most that a record of these lengths adds to Usage.Used.
func (l *Limits) Charge(keyLen, valueLen int) int64 {
	return int64(l.RecordOverhead + keyLen + max(valueLen, l.MinCharge))
}
