package simkv

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
)

// memory is the medium of a device in memory. Values are never nil and never change, so that they can be lent
// out, and shared with the device that follows a power cut.
type memory struct {
	limits   device.Limits
	volatile bool

	mu        sync.RWMutex
	records   map[string][]byte
	unflushed []change // in the order of issue; empty unless volatile
	used      int64
	capacity  int64
	stopped   error // checked under mu, so that no write lands after a power cut
}

// change is one store or delete. A nil value stands for an absent key.
type change struct {
	key           string
	before, after []byte
}

func newMemory(limits device.Limits, capacity int64, volatile bool) *memory {
	return &memory{limits: limits, volatile: volatile, records: map[string][]byte{}, capacity: capacity}
}

func (m *memory) charge(key string, value []byte) int64 {
	if value == nil {
		return 0
	}
	return m.limits.Charge(len(key), len(value))
}

// set needs mu.
func (m *memory) set(key string, value []byte) {
	m.used += m.charge(key, value) - m.charge(key, m.records[key])
	if value == nil {
		delete(m.records, key)
	} else {
		m.records[key] = value
	}
}

func (m *memory) Store(key, value []byte, onlyIfAbsent bool) error {
	if value == nil {
		value = []byte{}
	}
	return m.write(string(key), slices.Clip(bytes.Clone(value)), onlyIfAbsent)
}

func (m *memory) Delete(key []byte) error { return m.write(string(key), nil, false) }

func (m *memory) write(key string, value []byte, onlyIfAbsent bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stopped != nil {
		return m.stopped
	}
	before := m.records[key]
	if onlyIfAbsent && before != nil {
		return device.ErrExists
	}
	if growth := m.charge(key, value) - m.charge(key, before); m.capacity > 0 && growth > 0 && m.used+growth > m.capacity {
		return fmt.Errorf("%w: %d of %d bytes are in use", device.ErrNoSpace, m.used, m.capacity)
	}
	if m.volatile {
		m.unflushed = append(m.unflushed, change{key, before, value})
	}
	m.set(key, value)
	return nil
}

func (m *memory) lend(key []byte) ([]byte, error) {
	m.mu.RLock()
	value, err := m.records[string(key)], m.stopped
	m.mu.RUnlock()
	if err != nil {
		return nil, err
	}
	if value == nil {
		return nil, device.ErrNotFound
	}
	return value, nil
}

func (m *memory) Retrieve(key, buf []byte) ([]byte, error) {
	value, err := m.lend(key)
	return append(buf, value...), err
}

func (m *memory) Exist(key []byte) (bool, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.stopped == nil && m.records[string(key)] != nil, m.stopped
}

func (m *memory) View(keys [][]byte, visit device.Visit) (lent int) {
	for i, key := range keys {
		value, err := m.lend(key)
		lent += len(value)
		visit(i, value, err)
	}
	return lent
}

// List goes by a fixed hash: the same order on every run, and none that a caller could come to rely on.
func (m *memory) List(prefix []byte, visit func(key []byte) error) error {
	type entry struct {
		hash uint64
		key  string
	}
	var entries []entry
	m.mu.RLock()
	for key := range m.records {
		if strings.HasPrefix(key, string(prefix)) {
			entries = append(entries, entry{xxh3.HashString(key), key})
		}
	}
	m.mu.RUnlock()
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(cmp.Compare(a.hash, b.hash), cmp.Compare(a.key, b.key)) })
	var key []byte
	for _, e := range entries {
		key = append(key[:0], e.key...)
		if err := visit(key); err != nil {
			return err
		}
	}
	return nil
}

func (m *memory) Flush() error { return m.flushThen(nil) }

func (m *memory) Close() error { return m.flushThen(device.ErrClosed) }

func (m *memory) flushThen(stop error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stopped != nil {
		return m.stopped
	}
	clear(m.unflushed)
	m.unflushed, m.stopped = m.unflushed[:0], stop
	return nil
}

func (m *memory) Usage() (device.Usage, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return device.Usage{Used: m.used, Capacity: m.capacity}, nil
}

func (m *memory) SetCapacity(capacity int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.capacity = capacity
}

// Reclaim has nothing to do, since a dead record holds no space.
func (m *memory) Reclaim(<-chan struct{}) error { return nil }

func (m *memory) BytesMoved() uint64 { return 0 }

func (m *memory) OverdueGarbage() int64 { return 0 }

func (m *memory) cutPower(keep func() bool) *memory {
	m.mu.Lock()
	m.stopped = ErrPowerCut
	next := &memory{limits: m.limits, volatile: m.volatile, records: maps.Clone(m.records), used: m.used, capacity: m.capacity}
	unflushed := m.unflushed
	m.mu.Unlock()
	for _, c := range slices.Backward(unflushed) {
		next.set(c.key, c.before)
	}
	for _, c := range unflushed {
		if keep != nil && keep() {
			next.set(c.key, c.after)
		}
	}
	return next
}

// damage also forgets the key's unflushed writes, so that every outcome of a power cut has the new value.
func (m *memory) damage(key, value []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unflushed = slices.DeleteFunc(m.unflushed, func(c change) bool { return c.key == string(key) })
	m.set(string(key), slices.Clip(bytes.Clone(value)))
}
