package manifest

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// The tags of a manifest's fields. An even tag is optional, so the store must be right without it.
const (
	sweptTag      wire.Tag = 2
	overcountsTag wire.Tag = 6
	leftoversTag  wire.Tag = 8
	valuesTag     wire.Tag = 20
	unfinishedTag wire.Tag = 22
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
	if m.Totals != (pack.Totals{}) || m.Dictionary != 0 {
		fields.Set(valuesTag, wire.Append(nil, uint64(m.Totals.Saved), uint64(m.Totals.Inline), uint64(m.Dictionary)))
	}
	if len(m.Unfinished) > 0 {
		fields.Set(unfinishedTag, wire.AppendList(nil, m.Unfinished, record.Extent.Append))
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
	if value, ok := fields.Get(valuesTag); ok {
		in := wire.NewReader(value)
		m.Totals, m.Dictionary = pack.Totals{Saved: in.Int64(), Inline: in.Int64()}, codec.ID(in.Int(codec.MaxID))
		if err := in.Finish("totals of the values"); err != nil {
			return err
		}
	}
	if value, ok := fields.Get(unfinishedTag); ok {
		in := wire.NewReader(value)
		m.Unfinished = wire.List(in, record.ReadExtent)
		if err := in.Finish("list of unfinished objects"); err != nil {
			return err
		}
	}
	if value, ok := fields.Get(sweptTag); ok {
		in := wire.NewReader(value)
		m.Swept = SweepProgress{in.Uint32(), record.ReadID(in)}
		return in.Finish("progress of the sweep")
	}
	return nil
}
