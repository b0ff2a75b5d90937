package simkv

import "github.com/kvrangedb/kvr/device"

// This file has what only a device in a directory can do. In memory, each method does the least that its interface allows.

var (
	_ device.Separator = (*Device)(nil)
	_ device.Buffer    = (*Device)(nil)
	_ device.Journal   = (*Device)(nil)
	_ device.Salvager  = (*Device)(nil)
	_ device.Pager     = (*Device)(nil)
)

// ViewPlanned implements [device.Pager].
func (d *Device) ViewPlanned(keys [][]byte, plan device.Plan, visit device.Visit) (waited bool) {
	if d.dir == nil || !d.plain(keys) {
		d.View(keys, visit)
		return !d.limits.ReadsFromMemory()
	}
	meter := d.meter()
	meter.Reads.Add(uint64(len(keys)))
	lent, waited := d.dir.ViewPlanned(keys, plan, visit)
	meter.BytesRead.Add(uint64(lent))
	return waited
}

// Is implements [device.Pager].
func (d *Device) Is(dev device.Device) bool { return dev == d }

// Prefetch implements [device.Pager].
func (d *Device) Prefetch(keys [][]byte, plan device.Plan) {
	if d.dir != nil {
		d.dir.Prefetch(keys, plan)
	}
}

// Apart implements [device.Separator]. In a directory, each such record takes whole sectors of 4 KiB.
func (d *Device) Apart() device.Records {
	if d.dir == nil {
		return d
	}
	return apartRecords{d}
}

type apartRecords struct{ *Device }

func (a apartRecords) Store(key, value []byte) error  { return a.write(OpStore, key, value, true) }
func (a apartRecords) Create(key, value []byte) error { return a.write(OpCreate, key, value, true) }

// WriteOut implements [device.Buffer]. It is no command, so no hook sees it.
func (d *Device) WriteOut() error {
	if err := d.halted(); err != nil || d.dir == nil {
		return err
	}
	return d.dir.WriteOut()
}

// Position implements [device.Journal]. In memory it is always the start.
func (d *Device) Position() device.Position {
	if d.dir == nil {
		return ""
	}
	return d.dir.Position()
}

// ListSince implements [device.Journal]. A hook sees it as a listing with no key.
func (d *Device) ListSince(position device.Position, visit func(key []byte) error) error {
	d.meter().Lists.Add(1)
	if fault := d.admit(Command{Op: OpList}); fault.Err != nil {
		return fault.Err
	}
	if d.dir == nil {
		return d.medium.List(nil, visit)
	}
	return d.dir.ListSince(position, visit)
}

// PassedOver implements [device.Salvager].
func (d *Device) PassedOver() []error {
	if d.dir == nil {
		return nil
	}
	return d.dir.PassedOver()
}

var _ device.MemoryUser = (*Device)(nil)

// Memory implements [device.MemoryUser]. It is a directory's table and write buffer.
func (d *Device) Memory() int64 {
	if d.dir == nil {
		return 0
	}
	return d.dir.Memory()
}

// LimitBuffers implements [device.MemoryUser].
func (d *Device) LimitBuffers(bytes int64) {
	if d.dir != nil {
		d.dir.LimitBuffers(bytes)
	}
}
