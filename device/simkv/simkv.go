// Package simkv is a hash key-value device in software: the default home of a store, and a simulator of drives.
//
// In a directory it keeps data as a drive does: what was flushed survives a crash or a power cut. In memory it
// keeps nothing past the process, and can simulate a power cut. Either kind can take on a drive's limits and
// timing, and fail on request. Importing the package registers the locations "mem:", "sim:" and plain paths.
package simkv

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/meter"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/segstore"
)

// medium holds the records. Its callers have checked the limits.
type medium interface {
	Store(key, value []byte, onlyIfAbsent bool) error
	Delete(key []byte) error
	Retrieve(key, buf []byte) ([]byte, error)
	Exist(key []byte) (bool, error)
	// View holds no lock during a visit, and returns the bytes that it lent.
	View(keys [][]byte, visit device.Visit) int
	// List names the keys that start with prefix, which may be empty.
	List(prefix []byte, visit func(key []byte) error) error
	Flush() error
	Usage() (device.Usage, error)
	SetCapacity(capacity int64)
	Reclaim(done <-chan struct{}) error
	BytesMoved() uint64
	OverdueGarbage() int64
	Close() error
}

// Device is a simulated drive. It is safe for many goroutines.
type Device struct {
	config   Config
	limits   device.Limits
	medium   medium
	dir      *segstore.Store // the medium, if that is a directory
	readOnly bool
	queue    *queue  // nil unless it has timing or a depth
	habits   *habits // nil unless the device misleads
	hook     atomic.Pointer[func(Command) Fault]
	stopped  atomic.Pointer[error] // why commands fail, after Close or a power cut

	handles handles
	claims  claims
	meters  [cpu.Stripes]struct {
		_ [80]byte // keeps stripes on cache lines of their own
		meter.Meter
	}
}

func (d *Device) meter() *meter.Meter { return &d.meters[cpu.Stripe()].Meter }

var (
	_ device.Device    = (*Device)(nil)
	_ device.Viewer    = (*Device)(nil)
	_ device.Reclaimer = (*Device)(nil)
)

// NewMemory returns an empty device in memory.
func NewMemory(cfg Config) (*Device, error) {
	d, err := newDevice(cfg)
	if err != nil {
		return nil, err
	}
	d.medium = newMemory(d.limits, cfg.Capacity, cfg.Volatile)
	return d, nil
}

// OpenDir opens the device in a directory, and locks it: one writer excludes all other openers, and read-only ones
// share it. A directory that holds something else gives [device.ErrIncompatible], and is left untouched.
func OpenDir(dir string, cfg Config, mode device.Mode) (*Device, error) {
	if dir == "" {
		return nil, fmt.Errorf("%w: it names no directory", device.ErrLocation)
	}
	if cfg.Volatile {
		return nil, errNotMemory
	}
	d, err := newDevice(cfg)
	if err != nil {
		return nil, err
	}
	d.readOnly = mode.ReadOnly()
	d.dir, err = segstore.Open(dir, segstore.Options{
		Mode: mode, Capacity: cfg.Capacity, Salvage: cfg.Salvage,
		RecordOverhead: d.limits.RecordOverhead, MinCharge: d.limits.MinCharge,
	})
	if err != nil {
		return nil, err
	}
	d.medium = d.dir
	d.limits.AppendOnly = d.limits.AppendOnly || d.queue == nil // the model of a drive is treated as that drive
	return d, nil
}

// newDevice returns a device that lacks only its medium.
func newDevice(cfg Config) (*Device, error) {
	p, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	cfg.Limits = &p.limits // the caller may change its own copy
	d := &Device{config: cfg, limits: p.limits, queue: newQueue(&p, cfg.Slowdown)}
	d.handles.limit = p.handles
	if cfg.Misleading {
		d.habits = &habits{}
	}
	return d, nil
}

// Store sets the value of key.
func (d *Device) Store(key, value []byte) error { return d.write(OpStore, key, value, false) }

// Create is Store only if key is absent. Otherwise it returns [device.ErrExists].
func (d *Device) Create(key, value []byte) error { return d.write(OpCreate, key, value, false) }

// Delete removes key, if it is present.
func (d *Device) Delete(key []byte) error { return d.write(OpDelete, key, nil, false) }

func (d *Device) write(op Op, key, value []byte, apart bool) error {
	if d.queue != nil {
		defer d.queue.leave(op, min(len(value), d.limits.MaxValue), d.queue.enter())
	}
	if op == OpDelete {
		d.meter().Deletes.Add(1)
	} else {
		d.meter().Writes.Add(1)
	}
	fault := d.admit(Command{op, key, len(value)})
	if fault.Err != nil && !fault.Applied {
		return fault.Err
	}
	var err error
	switch {
	case d.readOnly:
		return device.ErrReadOnly
	case op == OpDelete:
		err = d.medium.Delete(key)
	case apart:
		err = d.dir.StoreApart(key, value, op == OpCreate)
	default:
		err = d.medium.Store(key, value, op == OpCreate)
	}
	if err == nil && op != OpDelete {
		d.meter().BytesWritten.Add(uint64(len(key) + len(value)))
	}
	if err == nil && d.habits != nil {
		d.habits.noteWrite(op, key)
	}
	if fault.Err != nil {
		return fault.Err
	}
	return err
}

// Retrieve appends the value of key to buf, or returns [device.ErrNotFound].
func (d *Device) Retrieve(key, buf []byte) ([]byte, error) {
	arrival := d.queue.enter()
	out, err := d.retrieve(key, buf)
	d.queue.leave(OpRetrieve, len(out)-len(buf), arrival)
	return out, err
}

func (d *Device) retrieve(key, buf []byte) ([]byte, error) {
	d.meter().Reads.Add(1)
	fault := d.admit(Command{Op: OpRetrieve, Key: key})
	if fault.Err != nil {
		return buf, fault.Err
	}
	out, err := d.medium.Retrieve(key, buf)
	if err != nil {
		return buf, err
	}
	fault.flip(out[len(buf):])
	d.meter().BytesRead.Add(uint64(len(out) - len(buf)))
	return out, nil
}

// View implements [device.Viewer]. No lock is held during a visit. In a directory, a value may be lent without
// its checksum verified, which Retrieve always does.
func (d *Device) View(keys [][]byte, visit device.Visit) {
	if !d.plain(keys) {
		d.Prefetch(keys, device.Plan{})
		d.viewQueued(keys, visit)
		return
	}
	meter := d.meter()
	meter.Reads.Add(uint64(len(keys)))
	meter.BytesRead.Add(uint64(d.medium.View(keys, visit)))
}

// plain reports whether reads of keys can go straight to the medium.
func (d *Device) plain(keys [][]byte) bool {
	for _, key := range keys {
		if len(key) < d.limits.MinKey || len(key) > d.limits.MaxKey {
			return false
		}
	}
	return d.queue == nil && d.hook.Load() == nil && d.stopped.Load() == nil
}

// Exist reports whether key is present.
func (d *Device) Exist(key []byte) (bool, error) {
	defer d.queue.leave(OpExist, 0, d.queue.enter())
	d.meter().Reads.Add(1)
	if fault := d.admit(Command{Op: OpExist, Key: key}); fault.Err != nil {
		return false, fault.Err
	}
	return d.medium.Exist(key)
}

// Flush makes durable every store and delete that returned before the call.
func (d *Device) Flush() error {
	d.meter().Flushes.Add(1)
	fault := d.admit(Command{Op: OpFlush})
	if fault.Err != nil && !fault.Applied {
		return fault.Err
	}
	if err := d.medium.Flush(); fault.Err == nil {
		return err
	}
	return fault.Err
}

// List calls visit with every key that starts with prefix. In memory, the order depends only on the history.
func (d *Device) List(prefix device.Prefix, visit func(key []byte) error) error {
	d.meter().Lists.Add(1)
	if fault := d.admit(Command{Op: OpList, Key: prefix[:]}); fault.Err != nil {
		return fault.Err
	}
	if err := d.handles.open(prefix); err != nil {
		return err
	}
	defer d.handles.close(prefix)
	d.queue.leave(OpList, 0, d.queue.enter())
	page := 0
	live := func(key []byte) error {
		if page += 4 + len(key); page >= listPageSize {
			d.queue.leave(OpList, page, d.queue.enter())
			page = 0
		}
		if err := d.halted(); err != nil {
			return err
		}
		return visit(key)
	}
	if d.habits != nil {
		return d.habits.list(d.medium, prefix, live)
	}
	return d.medium.List(prefix[:], live)
}

// Claim reserves the device for one writer or many readers. Other processes are kept out of a directory for as
// long as it is open.
func (d *Device) Claim(access device.Access) (release func(), err error) {
	if err := d.halted(); err != nil {
		return nil, err
	}
	if d.readOnly && access == device.ReadWrite {
		return nil, device.ErrReadOnly
	}
	return d.claims.take(access)
}

// Limits returns the profile's limits, or those of the Config.
func (d *Device) Limits() device.Limits { return d.limits }

// Usage reports how full the device is.
func (d *Device) Usage() (device.Usage, error) {
	if err := d.halted(); err != nil {
		return device.Usage{}, err
	}
	if d.habits != nil {
		return d.habits.usage(d.medium)
	}
	return d.medium.Usage()
}

// OverdueGarbage implements [device.Laggard].
func (d *Device) OverdueGarbage() int64 { return d.medium.OverdueGarbage() }

// Counters counts the commands since the device was opened.
func (d *Device) Counters() device.Counters {
	sum := device.Counters{BytesMoved: d.medium.BytesMoved()}
	for i := range d.meters {
		c := d.meters[i].Counters()
		sum.Reads += c.Reads
		sum.Writes += c.Writes
		sum.Deletes += c.Deletes
		sum.Flushes += c.Flushes
		sum.Lists += c.Lists
		sum.BytesRead += c.BytesRead
		sum.BytesWritten += c.BytesWritten
	}
	return sum
}

// Reclaim implements [device.Reclaimer].
func (d *Device) Reclaim(done <-chan struct{}) error {
	if err := d.halted(); err != nil {
		return err
	}
	if d.readOnly {
		return device.ErrReadOnly
	}
	return d.medium.Reclaim(done)
}

// Close flushes and releases the device.
func (d *Device) Close() error {
	if !d.stopped.CompareAndSwap(nil, new(device.ErrClosed)) {
		return d.halted()
	}
	return d.medium.Close()
}

func (d *Device) halted() error {
	if err := d.stopped.Load(); err != nil {
		return *err
	}
	return nil
}

// admit decides a command's fate. Commands that are outside the limits never reach the hook.
func (d *Device) admit(c Command) Fault {
	err := d.halted()
	if err == nil && c.Op != OpFlush && c.Op != OpList {
		err = d.limits.Check(len(c.Key), c.ValueLen)
	}
	hook := d.hook.Load()
	if err != nil || hook == nil {
		return Fault{Err: err}
	}
	fault := (*hook)(c)
	if err := d.halted(); err != nil {
		return Fault{Err: err}
	}
	return fault
}

var errNotMemory = errors.New("simkv: only a device in memory can simulate a power cut")
