package manifest

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// The tags of a manifest's fields. An even tag is optional, so the store must be right without it.
const (
	sweptTag      wire.Tag = 2
	overcountsTag wire.Tag = 6
	leftoversTag  wire.Tag = 8
)

// SweepProgress is how far the sweep after a crash has got. The zero value is the start.
type SweepProgress struct {
	// Epoch is the newest that the sweep covers. After another crash it starts again.
	Epoch uint32
	// Next is the first record, in the order of their keys, that it has not judged.
	Next record.ID
}

func (m *Manifest) appendFields(b []byte) []byte {
	var fields wire.Fields
	if m.Swept != (SweepProgress{}) {
		fields.Set(sweptTag, m.Swept.Next.Append(wire.Append(nil, m.Swept.Epoch)))
	}
	if m.Overcounts {
		fields.Set(overcountsTag, nil)
	}
	if m.LeftoversFrom != "" {
		fields.Set(leftoversTag, []byte(m.LeftoversFrom))
	}
	return fields.Append(b)
}

func (m *Manifest) readFields(fields wire.Fields) error {
	if err := fields.RefuseUnknown("manifest"); err != nil {
		return err
	}
	_, m.Overcounts = fields.Get(overcountsTag)
	position, _ := fields.Get(leftoversTag)
	m.LeftoversFrom = device.Position(position)
	if value, ok := fields.Get(sweptTag); ok {
		in := wire.NewReader(value)
		m.Swept = SweepProgress{in.Uint32(), record.ReadID(in)}
		return in.Finish("progress of the sweep")
	}
	return nil
}
