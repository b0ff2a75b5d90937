//go:build linux && cgo

package samsungkv

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
	"github.com/kvrangedb/kvr/device/internal/meter"
)

// ssd is one opener's use of a session.
type ssd struct {
	*session
	readOnly bool
	gate     drive.Gate
	claims   drive.Claims
	meter    meter.Meter
}

var _ device.Viewer = (*ssd)(nil)

func open(path string, mode device.Mode) (device.Device, error) {
	s, err := join(path, mode)
	if err != nil {
		return nil, fmt.Errorf("samsung:%s: %w", path, err)
	}
	return &ssd{session: s, readOnly: mode.ReadOnly()}, nil
}

func (d *ssd) Store(key, value []byte) error { return d.write(key, value, false) }

func (d *ssd) Create(key, value []byte) error { return d.write(key, value, true) }

func (d *ssd) write(key, value []byte, onlyIfAbsent bool) error {
	d.meter.Writes.Add(1)
	if err := d.gate.EnterWrite(d.readOnly, d.limits.Check(len(key), len(value))); err != nil {
		return err
	}
	defer d.gate.Leave()
	c := d.queue.reserve()
	defer c.recycle()
	copy(c.buffer(len(value)), value)
	var err error
	if onlyIfAbsent {
		err = c.run(opCreate, key)
	} else {
		err = c.run(opStore, key)
	}
	if err == nil {
		d.meter.BytesWritten.Add(uint64(len(key) + len(value)))
	}
	return err
}

func (d *ssd) Retrieve(key, buf []byte) ([]byte, error) {
	d.meter.Reads.Add(1)
	if err := d.gate.EnterRead(d.limits.Check(len(key), 0)); err != nil {
		return buf, err
	}
	defer d.gate.Leave()
	for size := d.readSize; ; {
		c := d.queue.reserve()
		c.buffer(size)
		err := c.run(opRetrieve, key)
		if err == nil {
			buf = append(buf, c.value()...)
			d.meter.BytesRead.Add(uint64(c.valueSize()))
		}
		size = d.retrySize(c)
		c.recycle()
		if size == 0 {
			return buf, err
		}
	}
}

// retrySize returns the buffer with which to repeat a retrieve, or 0 if its outcome is final.
// Sizes only grow, so retries end even while the value is being replaced.
func (d *ssd) retrySize(c *command) int {
	if !c.overflowed() || c.valueSize() > d.limits.MaxValue {
		return 0
	}
	return (c.valueSize() + lengthUnit - 1) &^ (lengthUnit - 1)
}

// View keeps a queue's worth of retrieves in flight, and lends out the buffers that the drive filled.
func (d *ssd) View(keys [][]byte, visit device.Visit) {
	d.meter.Reads.Add(uint64(len(keys)))
	if err := d.gate.Enter(); err != nil {
		for i := range keys {
			visit(i, nil, err)
		}
		return
	}
	defer d.gate.Leave()

	done := make(chan *command, min(len(keys), d.limits.QueueDepth))
	pending := 0
	submit := func(i, size int) {
		c := d.queue.reserve()
		c.index = i
		c.buffer(size)
		pending++
		c.submit(opRetrieve, keys[i], done)
	}
	finish := func() {
		c := <-done
		pending--
		defer c.recycle()
		if size := d.retrySize(c); size > 0 {
			submit(c.index, size)
		} else if c.err != nil {
			visit(c.index, nil, c.err)
		} else {
			d.meter.BytesRead.Add(uint64(c.valueSize()))
			visit(c.index, c.value(), nil)
		}
	}
	// If visit panics, the commands still have to complete before the drive may be closed.
	defer func() {
		for range pending {
			(<-done).recycle()
		}
	}()

	for i, key := range keys {
		if err := d.limits.Check(len(key), 0); err != nil {
			visit(i, nil, err)
			continue
		}
		for pending == cap(done) {
			finish()
		}
		submit(i, d.readSize)
	}
	for pending > 0 {
		finish()
	}
}

func (d *ssd) Delete(key []byte) error {
	d.meter.Deletes.Add(1)
	if err := d.gate.EnterWrite(d.readOnly, d.limits.Check(len(key), 0)); err != nil {
		return err
	}
	defer d.gate.Leave()
	c := d.queue.reserve()
	defer c.recycle()
	if err := c.run(opDelete, key); !errors.Is(err, device.ErrNotFound) {
		return err
	}
	return nil
}

// Exist retrieves the start of the value. The library's own Exist reports a command that the kernel refused as
// submitted, so that its caller waits for ever.
func (d *ssd) Exist(key []byte) (bool, error) {
	d.meter.Reads.Add(1)
	if err := d.gate.EnterRead(d.limits.Check(len(key), 0)); err != nil {
		return false, err
	}
	defer d.gate.Leave()
	c := d.queue.reserve()
	defer c.recycle()
	c.buffer(d.existSize)
	switch err := c.run(opRetrieve, key); {
	case err == nil || c.overflowed():
		return true, nil
	case errors.Is(err, device.ErrNotFound):
		return false, nil
	default:
		return false, err
	}
}

// Flush has nothing to send: the API has no such command.
func (d *ssd) Flush() error {
	d.meter.Flushes.Add(1)
	return d.gate.Err()
}

func (d *ssd) Claim(access device.Access) (func(), error) {
	if err := d.gate.EnterWrite(d.readOnly && access != device.ReadOnly, nil); err != nil {
		return nil, err
	}
	defer d.gate.Leave()
	return d.claims.Take(d.claim, access)
}

func (d *ssd) Limits() device.Limits { return d.limits }

func (d *ssd) Usage() (device.Usage, error) {
	if err := d.gate.Enter(); err != nil {
		return device.Usage{}, err
	}
	defer d.gate.Leave()
	share, err := d.api.utilization()
	if err != nil {
		return device.Usage{}, err
	}
	return device.Usage{Used: int64(share * float64(d.capacity)), Capacity: d.capacity}, nil
}

func (d *ssd) Counters() device.Counters { return d.meter.Counters() }

func (d *ssd) Close() error {
	if err := d.gate.Shut(); err != nil {
		return err
	}
	defer d.claims.ReleaseAll()
	return d.leave()
}
