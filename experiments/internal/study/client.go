package study

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/internal/kv"
)

// client is one goroutine's operations on a data set. They check what they read, and allocate nothing.
type client struct {
	engine systems.Engine
	data   *dataset.Set
	random dataset.Random
	// key is the key of the next put, get or delete.
	key            dataset.Key
	value, scratch []byte
	// check is the visit of a Get, and leaves its verdict in sound.
	check         func(value []byte)
	sound         bool
	read, written int64
	_             [64]byte // keeps the next client off this one's cache lines
}

func newClient(engine systems.Engine, data *dataset.Set, seed uint64) *client {
	c := &client{engine: engine, data: data, random: dataset.Random(dataset.Mix(seed))}
	c.value, c.scratch = data.NewValue(&c.random), make([]byte, data.ValueSize+256)
	c.check = func(value []byte) { c.sound = data.IsValue(value, c.key[:]) }
	return c
}

// at chooses the key of a rank.
func (c *client) at(rank uint64) *client {
	c.data.Key(&c.key, rank)
	return c
}

func (c *client) atRandom() *client { return c.at(c.random.Below(c.data.Records)) }

func (c *client) put() error {
	c.fill()
	return c.engine.Put(c.key[:], c.value)
}

// fill makes a new value for the chosen key.
func (c *client) fill() {
	c.value = c.data.Fill(c.value, c.key[:], &c.random)
	c.written += int64(dataset.KeySize + len(c.value))
}

func (c *client) get() error {
	c.sound = false
	if err := c.engine.Get(c.key[:], c.scratch, c.check); err != nil {
		return fmt.Errorf("get %x: %w", c.key, err)
	}
	if !c.sound {
		return fmt.Errorf("get %x: wrong value", c.key)
	}
	c.read += c.data.RecordSize()
	return nil
}

// scan reads length records from a random one on, with a new iterator.
func (c *client) scan(length int, values bool) error {
	rank := c.random.Below(c.data.Records - uint64(length) + 1)
	if bare, ok := c.engine.(systems.Bare); ok {
		return c.probe(bare, rank, length, values)
	}
	it, err := c.engine.NewIter(kv.IterOptions{ScanLength: length, KeysOnly: !values})
	if err != nil {
		return err
	}
	ok := it.Seek(c.at(rank).key[:])
	for n := 1; err == nil; n++ {
		if !ok || !c.data.IsKey(it.Key(), rank) {
			err = errors.Join(fmt.Errorf("a scan from %x has the wrong key, or none, in place %d", c.key, n), it.Err())
			break
		}
		if c.read += dataset.KeySize; values {
			err = c.checkValue(it)
		}
		if n == length {
			break
		}
		ok, rank = it.Next(), rank+1
	}
	return closeAfter(it, err)
}

func closeAfter(it kv.Iterator, err error) error {
	if closeErr := it.Close(); err == nil {
		return closeErr
	}
	return err
}

func (c *client) checkValue(it kv.Iterator) error {
	value, err := it.Value()
	if err == nil && !c.data.IsValue(value, it.Key()) {
		return fmt.Errorf("a scan has the wrong value for %x", it.Key())
	}
	c.read += int64(len(value))
	return err
}

// probe is the bare device's stand-in for a scan: it is told the keys, and looks each one up.
func (c *client) probe(bare systems.Bare, rank uint64, length int, values bool) error {
	for i := range uint64(length) {
		if c.at(rank + i); values {
			if err := c.get(); err != nil {
				return err
			}
		} else if found, err := bare.Exist(c.key[:]); !found {
			return errors.Join(fmt.Errorf("key %x is missing", c.key), err)
		}
	}
	return nil
}

// records makes the phases of the store studies.
type records struct {
	*run
	data *dataset.Set
	// limit is the length of a phase of reads. If mostRead is set, it also ends after that many bytes from the disk.
	limit    time.Duration
	mostRead int64
}

func (r *run) records() records {
	return records{run: r, data: dataset.New(r.Records, r.ValueSize, r.Seed), limit: r.Phase}
}

func (r records) timed() measure.Load { return measure.Load{Limit: r.limit} }

// reading is a phase in which each client repeats the operation that bind gives it.
func (r records) reading(name string, load measure.Load, bind func(*client) measure.Op) phase {
	return phase{name: name, work: func(s *results.Sample) error {
		clients, ops := make([]*client, s.Clients), make([]measure.Op, s.Clients)
		for i := range clients {
			clients[i] = newClient(r.engine, r.data, r.Seed<<32+r.phases<<16+uint64(i))
			ops[i] = bind(clients[i])
		}
		if r.mostRead > 0 {
			end := measure.DiskRead() + r.mostRead
			load.Stride, load.Enough = 5, func() bool { return measure.DiskRead() >= end }
		}
		err := r.drive(s, load, ops)
		for _, c := range clients {
			s.UserRead += c.read
			s.UserWritten += c.written
		}
		return err
	}}
}

// writing is reading with a sync at the end.
func (r records) writing(name string, load measure.Load, bind func(*client) measure.Op) phase {
	clients := r.reading(name, load, bind).work
	return phase{name: name, writes: true, work: func(s *results.Sample) error {
		if err := clients(s); err != nil {
			return err
		}
		s.Live = r.Records * r.data.RecordSize()
		return r.engine.Sync()
	}}
}

// load puts every record, in random order. A B-tree, whose every commit copies a path, takes them in batches.
func (r records) load() phase {
	if slices.Contains(systems.BTrees, r.System) {
		return r.loadInBatches()
	}
	return r.writing("load", measure.Load{Count: r.data.Records}, func(c *client) measure.Op {
		return func(i uint64) error { return c.at(r.data.Shuffled(i)).put() }
	})
}

// loadInBatches is load with large commits, from one client.
func (r records) loadInBatches() phase {
	size := uint64(100)
	if slices.Contains(systems.BTrees, r.System) {
		size = r.data.Records/128 + 1
	}
	return withClients(1, r.writing("load", measure.Load{Count: r.data.Records}, func(c *client) measure.Op {
		var batch []systems.Change
		return func(i uint64) error {
			c.at(r.data.Shuffled(i)).fill()
			batch = append(batch, systems.Change{Key: bytes.Clone(c.key[:]), Value: bytes.Clone(c.value)})
			if (i+1)%size != 0 && i+1 < r.data.Records {
				return nil
			}
			err := c.engine.Write(batch)
			batch = batch[:0]
			return err
		}
	}))
}

func (r records) overwrite(load measure.Load) phase {
	return r.writing("overwrite", load, func(c *client) measure.Op {
		return func(uint64) error { return c.atRandom().put() }
	})
}

func (r records) get(name string) phase {
	return r.reading(name, r.timed(), func(c *client) measure.Op {
		return func(uint64) error { return c.atRandom().get() }
	})
}

func (r records) scan(name string, length int, values bool) phase {
	load := r.timed()
	if r.System == systems.ListSort || length >= longScan {
		load.Stride = 1
	}
	return r.reading(name, load, func(c *client) measure.Op {
		return func(uint64) error { return c.scan(length, values) }
	})
}

func (r records) compact() phase {
	return phase{name: "compact", writes: true, work: func(s *results.Sample) error {
		s.Clients, s.Ops, s.Live = 1, r.Records, r.Records*r.data.RecordSize()
		return r.engine.Compact()
	}}
}
