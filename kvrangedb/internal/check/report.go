package check

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// Count is a number of keys, and the bytes of those keys and their values.
type Count struct{ Keys, Bytes int64 }

// Add counts one more.
func (c *Count) Add(keyLength, valueLength int) {
	c.Keys++
	c.Bytes += int64(keyLength + valueLength)
}

// Minus returns the difference.
func (c Count) Minus(other Count) Count { return Count{c.Keys - other.Keys, c.Bytes - other.Bytes} }

// Report is what a walk or a check went through. Package kvrangedb says what its fields mean.
type Report struct {
	// Count is what could be read.
	Count
	Damage                 []Damage
	Unsure, CommitsLeftOut int64

	// beforeLast is Count as it was when the last fault was added.
	beforeLast Count
}

// Damage is one fault. It concerns one key if Key is set, the keys of a range if Range is, and else no key.
type Damage struct {
	Key         []byte
	Range       *index.Range
	Err         error
	LostCommits bool
	Unsure      int64
	// Readable is what was read within Range. It is zero unless that stands for several faults.
	Readable Count
}

// maxFaults bounds the memory of a report. The last fault grows into a range that covers all later ones.
const maxFaults = 1 << 16

// addKey adds damage to one key. A walk adds its faults in the order of their keys.
func (r *Report) addKey(key []byte, err error) {
	if len(r.Damage) < maxFaults {
		r.Damage = append(r.Damage, Damage{Key: slices.Clone(key), Err: err})
	} else {
		r.addRange(index.Range{Start: key, End: append(slices.Clip(key), 0)}, err)
	}
}

// addRange adds damage to a range, joining it to the last if the two touch.
func (r *Report) addRange(keys index.Range, err error) {
	defer func() { r.beforeLast = r.Count }()
	if n := len(r.Damage); n > 0 {
		last := &r.Damage[n-1]
		if last.Range != nil && last.Range.End != nil {
			if order := bytes.Compare(last.Range.End, keys.Start); order == 0 || order < 0 && n > maxFaults {
				between := r.Minus(r.beforeLast)
				last.Readable = Count{last.Readable.Keys + between.Keys, last.Readable.Bytes + between.Bytes}
				last.Range.End = slices.Clone(keys.End)
				return
			}
		}
	}
	r.Damage = append(r.Damage, Damage{Range: &index.Range{Start: slices.Clone(keys.Start), End: slices.Clone(keys.End)}, Err: err})
}
