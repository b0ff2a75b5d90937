package rediskv

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
	"github.com/kvrangedb/kvr/device/internal/meter"
)

// maxValue is small enough not to hold up the server's one thread, and with its headers fills a size class of the
// server's allocator.
const maxValue = 256<<10 - 64

var limits = device.Limits{
	MinKey: 1, MaxKey: 255, MaxValue: maxValue,
	// With its framing, a pack of this size is just under 8 KiB. One of 4096 bytes would be given 5 KiB.
	OptimalValue: 7424,
	// The name, the hash table's entry, and the rounding up of a value of the optimal size.
	RecordOverhead: 1280,
	QueueDepth:     maxPipeline,
	Remote:         true,
}

// client is the device.
type client struct {
	cfg     *config
	gate    drive.Gate
	meter   meter.Meter
	routes  routes
	history history

	flushMu sync.Mutex  // a Flush must not pass one that has taken on its work
	flushed atomic.Bool // set by the first Flush that succeeds
}

var _ device.Viewer = (*client)(nil)

func (c *client) read(verb string, key []byte) ([]byte, error) {
	if err := limits.Check(len(key), 0); err != nil {
		return nil, err
	}
	c.meter.Reads.Add(1)
	cmd := &command{verb: verb, name: c.cfg.name(key)}
	c.run(cmd)
	return cmd.reply, cmd.err
}

func (c *client) checkWrite(key, value []byte) error {
	// A store's replica opens read-only, and still needs its pin, which is no part of the data.
	if c.cfg.readOnly && !device.IsPin(key) {
		return device.ErrReadOnly
	}
	return limits.Check(len(key), len(value))
}

func (c *client) set(key, value []byte, onlyIfAbsent bool) *command {
	if err := c.checkWrite(key, value); err != nil {
		return &command{err: err}
	}
	c.meter.Writes.Add(1)
	cmd := &command{verb: verbSet, name: c.cfg.name(key), onlyIfAbsent: onlyIfAbsent}
	if onlyIfAbsent {
		cmd.value = encodeCreated(value)
	} else {
		cmd.value = encodeStored(value)
	}
	c.run(cmd)
	return cmd
}

func (c *client) Store(key, value []byte) error {
	err := c.set(key, value, false).err
	if err == nil {
		c.meter.BytesWritten.Add(uint64(len(key) + len(value)))
	}
	return err
}

func (c *client) Create(key, value []byte) error {
	// The reply is what the key held before.
	switch cmd := c.set(key, value, true); {
	case errors.Is(cmd.err, redis.Nil), cmd.err == nil && bytes.Equal(cmd.reply, cmd.value):
		c.meter.BytesWritten.Add(uint64(len(key) + len(value)))
		return nil
	case cmd.err != nil:
		return cmd.err
	case cmd.unsure && !bytes.HasPrefix(cmd.reply, []byte{formatCreated}):
		return fmt.Errorf("%w: a reply was lost, and another client's store may have replaced this one", ErrUnavailable)
	}
	return device.ErrExists
}

func (c *client) Delete(key []byte) error {
	if err := c.checkWrite(key, nil); err != nil {
		return err
	}
	c.meter.Deletes.Add(1)
	cmd := &command{verb: verbDel, name: c.cfg.name(key)}
	c.run(cmd)
	return cmd.err
}

func (c *client) Exist(key []byte) (bool, error) {
	count, err := c.read(verbExists, key)
	return err == nil && string(count) == "1", err
}

func (c *client) Retrieve(key, buf []byte) ([]byte, error) {
	value, err := c.value(c.read(verbGet, key))
	if err != nil {
		return buf, err
	}
	return append(buf, value...), nil
}

// value interprets the outcome of a GET.
func (c *client) value(reply []byte, err error) ([]byte, error) {
	if errors.Is(err, redis.Nil) {
		return nil, device.ErrNotFound
	}
	if err != nil {
		return nil, err
	}
	value, err := decode(reply)
	c.meter.BytesRead.Add(uint64(len(value)))
	return value, err
}

func (c *client) View(keys [][]byte, visit device.Visit) {
	for start := 0; start < len(keys); start += maxPipeline {
		cmds := make([]command, min(maxPipeline, len(keys)-start))
		valid := make([]*command, 0, len(cmds))
		for i := range cmds {
			key := keys[start+i]
			if cmds[i].err = limits.Check(len(key), 0); cmds[i].err == nil {
				cmds[i].verb, cmds[i].name = verbGet, c.cfg.name(key)
				valid = append(valid, &cmds[i])
			}
		}
		c.meter.Reads.Add(uint64(len(valid)))
		c.run(valid...)
		for i := range cmds {
			value, err := c.value(cmds[i].reply, cmds[i].err)
			visit(start+i, value, err)
		}
	}
}

// Claim reserves nothing: the store keeps writers on other hosts out by itself.
func (c *client) Claim(device.Access) (func(), error) {
	return func() {}, c.gate.Err()
}

// leave ends a call that the gate admitted, and passes its error on.
func (c *client) leave(err error) error {
	c.gate.Leave()
	return err
}

func (c *client) Limits() device.Limits { return limits }

func (c *client) Counters() device.Counters { return c.meter.Counters() }

func (c *client) Flush() error {
	if err := c.gate.Enter(); err != nil {
		return err
	}
	c.meter.Flushes.Add(1)
	err := c.flush()
	if err == nil {
		c.flushed.Store(true)
	}
	return c.leave(err)
}

func (c *client) Close() error {
	if err := c.gate.Shut(); err != nil {
		return err
	}
	defer c.disconnect()
	return c.flush()
}
