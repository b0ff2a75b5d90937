package kvrangedb

import (
	"bytes"
	"errors"
	"runtime"
	"strings"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// probe is the device as a simulated store has it. It gives the device its queue, and notes what the store is told.
type probe struct {
	device.Device
	// records is the device, or the part of it that has second copies.
	records device.Records
	rig     *rig
	reach   *reach
	depth   int
	// writer is the store, once it is open for writing.
	writer *DB
	// If set, the flushes that a function of this name asks for are dropped.
	sabotage string
}

func (p *probe) Limits() device.Limits {
	limits := p.Device.Limits()
	limits.QueueDepth = p.depth
	return limits
}

func (p *probe) Apart() device.Records {
	return &probe{records: device.Apart(p.Device), rig: p.rig, reach: p.reach}
}

// send runs a command. A drive's hook makes it wait its turn. A directory has no hook, and takes one call at a time.
func (p *probe) send(op simkv.Op, key []byte, command func() error) error {
	flushes := p.flushes()
	if p.rig.directory != nil {
		p.rig.timeline.await(simkv.Command{Op: op, Key: key}, 0)
	}
	err := p.call(command)
	p.reach.countIf(flushesInCommands, p.flushes() > flushes && jobAtWork() != "")
	if isOfKind(key, record.Ballast) && faultfs.CalledFrom("ballast.(*Device).write") {
		// The store has not taken a refusal in until its ballast is gone.
		p.rig.evidence.noteReply(device.ErrNoSpace)
		p.reach.countIf(droppedBallast, op == simkv.OpDelete)
	}
	return err
}

func (p *probe) flushes() uint64 {
	if p.writer == nil {
		return 0
	}
	return p.writer.flusher.Count()
}

func (p *probe) call(do func() error) error {
	if p.rig.directory != nil {
		p.rig.mu.Lock()
		defer p.rig.mu.Unlock()
	}
	err := do()
	p.rig.evidence.noteReply(err)
	return err
}

func isOfKind(key []byte, kind record.Kind) bool {
	id, _ := record.ParseKey(key)
	return id.Kind == kind
}

func (p *probe) Store(key, value []byte) error {
	return p.send(simkv.OpStore, key, func() error { return p.records.Store(key, value) })
}

func (p *probe) Create(key, value []byte) error {
	return p.send(simkv.OpCreate, key, func() error { return p.records.Create(key, value) })
}

func (p *probe) Delete(key []byte) error {
	return p.send(simkv.OpDelete, key, func() error { return p.records.Delete(key) })
}

func (p *probe) Retrieve(key, buf []byte) ([]byte, error) {
	p.rig.evidence.noteRead(key)
	err := p.send(simkv.OpRetrieve, key, func() (err error) {
		buf, err = p.records.Retrieve(key, buf)
		return err
	})
	if errors.Is(err, device.ErrNotFound) && isOfKind(key, record.Home) {
		p.reach.countIf(lostHomes, faultfs.CalledFrom("recovery.(*Replayer).Replay"))
	}
	return buf, err
}

func (p *probe) Exist(key []byte) (present bool, err error) {
	err = p.send(simkv.OpExist, key, func() (err error) {
		present, err = p.records.Exist(key)
		return err
	})
	return present, err
}

func (p *probe) View(keys [][]byte, visit device.Visit) {
	if p.depth > 1 && p.rig.timeline.running.Load() {
		// Without this method, the reads are sent together, and are answered in any order.
		device.View(struct{ device.Device }{p}, keys, visit)
		return
	}
	_ = p.send(simkv.OpRetrieve, nil, func() error { // the failures go to visit
		device.View(p.Device, keys, func(i int, value []byte, err error) {
			p.rig.evidence.noteReply(err)
			visit(i, value, err)
		})
		return nil
	})
}

func (p *probe) List(prefix device.Prefix, visit func(key []byte) error) error {
	return p.list(prefix[:], func(collect func([]byte) error) error { return p.Device.List(prefix, collect) }, visit)
}

// list names the keys once the device is free again, since visit may use that.
func (p *probe) list(prefix []byte, command func(collect func([]byte) error) error, visit func(key []byte) error) error {
	var keys [][]byte
	err := p.send(simkv.OpList, prefix, func() error {
		return command(func(key []byte) error {
			keys = append(keys, bytes.Clone(key))
			return nil
		})
	})
	for i := 0; i < len(keys) && err == nil; i++ {
		err = visit(keys[i])
	}
	return err
}

func (p *probe) Flush() error {
	if pc, _, _, _ := runtime.Caller(1); p.sabotage != "" && strings.HasSuffix(runtime.FuncForPC(pc).Name(), p.sabotage) {
		return nil
	}
	p.reach.countIf(reclaims, faultfs.CalledFrom("scheduler.(*Scheduler).Reclaim"))
	return p.send(simkv.OpFlush, nil, p.Device.Flush)
}

func (p *probe) Reclaim(done <-chan struct{}) error {
	return p.call(func() error { return p.Device.(device.Reclaimer).Reclaim(done) })
}

func (p *probe) Usage() (usage device.Usage, err error) {
	err = p.call(func() (err error) {
		usage, err = p.Device.Usage()
		return err
	})
	if err == nil && usage.Capacity > 0 && p.writer != nil {
		reserve := sizing.Reserve(usage.Capacity)
		p.rig.evidence.noteRoom(usage.Capacity - usage.Used - p.writer.commits.Owed() - reserve - p.writer.gauge.LayerRoom(reserve))
	}
	return usage, err
}

func (p *probe) Counters() (counters device.Counters) {
	_ = p.call(func() error { // it cannot fail
		counters = p.Device.Counters()
		return nil
	})
	return counters
}

// journalProbe is the probe of a directory, which can list what was stored lately.
type journalProbe struct{ *probe }

func (p journalProbe) Position() device.Position {
	p.rig.mu.Lock()
	defer p.rig.mu.Unlock()
	return p.rig.directory.Position()
}

func (p journalProbe) ListSince(position device.Position, visit func(key []byte) error) error {
	p.reach.countIf(journalSweeps, position != "")
	return p.list(nil, func(collect func([]byte) error) error { return p.rig.directory.ListSince(position, collect) }, visit)
}

func (p journalProbe) WriteOut() error { return p.send(simkv.OpFlush, nil, p.rig.directory.WriteOut) }

// asDevice returns the probe with all the methods that its device has.
func (p *probe) asDevice() device.Device {
	if p.rig.directory != nil {
		return journalProbe{p}
	}
	return p
}
