package pack

import (
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// Fetch returns private copies of the records of extent, read at once. An absent one is nil.
func Fetch(dev device.Device, extent record.Extent) ([][]byte, error) {
	keys, values, errs := make([][]byte, extent.Count), make([][]byte, extent.Count), make([]error, extent.Count)
	for i := range keys {
		keys[i] = extent.First.Plus(uint64(i)).Key()
	}
	device.View(dev, keys, func(i int, value []byte, err error) {
		values[i], errs[i] = nil, nil
		if err == nil {
			values[i] = append([]byte{}, value...)
		} else if !errors.Is(err, device.ErrNotFound) {
			errs[i] = extent.First.Plus(uint64(i)).Needed(err)
		}
	})
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
		return nil, errs[i]
	}
	return values, nil
}

// Assembler turns consecutive records into verified entries. It starts at the start of an entry.
type Assembler struct {
	// Span is the layout's.
	Span int
	// An entry that goes on in the next record.
	partial []byte
	from    Pointer
	reading reading
}

// Midway reports whether an entry is unfinished.
func (a *Assembler) Midway() bool { return a.partial != nil }

// Add calls visit with each entry that ends in r. It takes r's bytes over, and the entries point into them.
func (a *Assembler) Add(id record.ID, r *Record, visit func(Survivor) error) error {
	complete := func(p Pointer, raw []byte) error {
		if len(raw) < int(p.Length) {
			// Only a full record is continued. Otherwise a damaged length would pass for a commit cut short.
			a.partial = nil
			if len(r.Payload) < a.Span {
				return p.ID.Damaged("has a malformed entry")
			}
			a.partial, a.from = raw[:len(raw):len(raw)], p
			return nil
		}
		a.partial = nil
		s := Survivor{From: p}
		intact, isWrite := false, false
		if s.Parse(raw) && len(s.Raw) == len(raw) {
			intact, isWrite = a.reading.take(&s)
		}
		switch {
		case !intact:
			return p.ID.Damaged("has an entry that fails its checksum")
		case !isWrite:
			return nil
		}
		return visit(s)
	}
	switch {
	case a.Midway() && r.Form != Continued:
		a.partial = nil
		return a.from.ID.Damaged("starts an entry that " + id.String() + " does not go on with")
	case !a.Midway() && r.Form == Continued:
		return id.Damaged("does not go with the record before it")
	case a.Midway():
		return complete(a.from, append(a.partial, r.Payload...))
	}
	return r.Slots(id, complete)
}
