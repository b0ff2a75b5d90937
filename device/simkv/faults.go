package simkv

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// ErrPowerCut is the result of every command on a device after [Device.CutPower].
var ErrPowerCut = errors.New("simkv: the power is cut")

// Op is a kind of command.
type Op uint8

// The kinds of command. Each key of a View is an OpRetrieve.
const (
	OpStore Op = iota
	OpCreate
	OpRetrieve
	OpDelete
	OpExist
	OpFlush
	OpList
)

var opNames = [...]string{"store", "create", "retrieve", "delete", "exist", "flush", "list"}

func (op Op) String() string {
	if int(op) < len(opNames) {
		return opNames[op]
	}
	return fmt.Sprintf("Op(%d)", uint8(op))
}

// Command is what a hook is told of a command.
type Command struct {
	Op Op
	// Key is the prefix for OpList, and nil for OpFlush. It is read-only, and valid until the hook returns.
	Key []byte
	// ValueLen is the length of the value that is to be stored.
	ValueLen int
}

// Fault is what a hook does to a command. The zero value lets it run.
type Fault struct {
	// Err, if not nil, is the command's result.
	Err error
	// Applied makes a store, create, delete or flush take effect in spite of Err.
	Applied bool
	// FlipBit makes a read return its value with bit number Bit%(8*len) inverted. The stored bytes stay as they are.
	FlipBit bool
	Bit     uint64
}

func (f *Fault) flip(value []byte) {
	if f.FlipBit && len(value) > 0 {
		bit := f.Bit % (8 * uint64(len(value)))
		value[bit/8] ^= 1 << (bit % 8)
	}
}

// SetHook has hook called before each command that is within the limits, on the command's goroutine and with no
// lock held. It may block, and may call CutPower. A nil hook removes the last one.
func (d *Device) SetHook(hook func(Command) Fault) {
	if hook == nil {
		d.hook.Store(nil)
	} else {
		d.hook.Store(&hook)
	}
}

// CutPower makes every command on d fail with [ErrPowerCut], also one whose hook is running, and returns the device
// as it is when the power is back: unclaimed, with no hook and with counters at zero.
//
// That holds all that was flushed, and those unflushed stores and deletes for which keep returns true. Keep is asked
// once for each, in the order of issue; nil keeps none. A further call gives another outcome of the same cut.
// Without [Config.Volatile] nothing is ever unflushed. A device in a directory is left running, and the result fails
// every command.
func (d *Device) CutPower(keep func() bool) *Device {
	next := &Device{config: d.config, limits: d.limits}
	old, ok := d.medium.(*memory)
	if !ok {
		next.medium = newMemory(d.limits, 0, false)
		next.stopped.Store(&errNotMemory)
		return next
	}
	if d.queue != nil {
		next.queue = &queue{timing: d.queue.timing, slowdown: d.queue.slowdown}
	}
	next.handles.limit = d.handles.limit
	if d.habits != nil {
		next.habits = d.habits.clone()
		next.handles.inherit(&d.handles)
	}
	d.stopped.Store(&ErrPowerCut)
	next.medium = old.cutPower(keep)
	return next
}

// Damage replaces the value of key with what change returns, or removes the key if that is nil. Change owns the
// copy that it is given. Damage is not a command: no hook sees it, nothing counts it, and no power cut undoes it.
func (d *Device) Damage(key []byte, change func(value []byte) []byte) error {
	if d.readOnly {
		return device.ErrReadOnly
	}
	value, err := d.medium.Retrieve(key, []byte{})
	if err != nil {
		return err
	}
	value = change(value)
	if err := d.limits.Check(len(key), len(value)); err != nil {
		return err
	}
	if m, ok := d.medium.(*memory); ok {
		m.damage(key, value)
		return nil
	}
	if value == nil {
		return errors.Join(d.medium.Delete(key), d.medium.Flush())
	}
	return errors.Join(d.medium.Store(key, value, false), d.medium.Flush())
}

// SetCapacity changes [Config.Capacity]. Records that no longer fit stay.
func (d *Device) SetCapacity(capacity int64) { d.medium.SetCapacity(max(capacity, 0)) }

// Keys returns copies of all keys that can be read, sorted. It is not a command.
func (d *Device) Keys() [][]byte {
	var keys [][]byte
	_ = d.medium.List(nil, func(key []byte) error { // a failure leaves out the keys that cannot be read
		keys = append(keys, bytes.Clone(key))
		return nil
	})
	slices.SortFunc(keys, bytes.Compare)
	return slices.CompactFunc(keys, bytes.Equal)
}
