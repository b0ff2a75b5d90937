package index

import (
	"bytes"
	"fmt"
)

// Range is the keys from Start up to, but not including, End. A nil End is no bound.
type Range struct{ Start, End []byte }

// Contains reports whether key lies in the range.
func (r Range) Contains(key []byte) bool {
	return bytes.Compare(key, r.Start) >= 0 && (r.End == nil || bytes.Compare(key, r.End) < 0)
}

// Empty reports whether the range ends at or before its start.
func (r Range) Empty() bool { return r.End != nil && bytes.Compare(r.Start, r.End) >= 0 }

// Intersect returns the keys that are in both ranges.
func (r Range) Intersect(other Range) Range {
	if bytes.Compare(other.Start, r.Start) > 0 {
		r.Start = other.Start
	}
	if r.End == nil || other.End != nil && bytes.Compare(other.End, r.End) < 0 {
		r.End = other.End
	}
	return r
}

func (r Range) String() string {
	if r.End == nil {
		return fmt.Sprintf("keys from %q on", r.Start)
	}
	return fmt.Sprintf("keys from %q up to %q", r.Start, r.End)
}
