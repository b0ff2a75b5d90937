package kvrangedb

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// tap keeps what a drive was given apart from what it flushed, so that a test can choose, record by record, what
// a power cut takes, and still go on with the store.
type tap struct {
	device.Device
	// If set, these hear of each store and delete that has succeeded, and of each retrieve.
	afterChange func()
	afterRead   func(record.ID)

	mu sync.Mutex
	// A nil value is a delete.
	flushed, unflushed image
}

// startTapped starts a small store that does no maintenance by itself. With no range filter, a Get of any absent
// key asks that key's home.
func startTapped(t *testing.T) *fixture {
	t.Helper()
	return blankManual(t, simkv.Config{Limits: &device.Limits{OptimalValue: 512, MaxValue: 2048}},
		Options{MemtableSize: 16 << 10, DisableRangeFilter: true, IndexCacheSize: -1}).withTap()
}

func (f *fixture) withTap() *fixture {
	f.t.Helper()
	f.tap = &tap{Device: f.drive, flushed: f.image(), unflushed: image{}}
	f.start()
	return f
}

func (p *tap) note(key, value []byte, err error) error {
	if err == nil {
		id, _ := record.ParseKey(key)
		p.mu.Lock()
		p.unflushed[id] = slices.Clone(value)
		p.mu.Unlock()
		if p.afterChange != nil {
			p.afterChange()
		}
	}
	return err
}

func (p *tap) Store(key, value []byte) error  { return p.note(key, value, p.Device.Store(key, value)) }
func (p *tap) Create(key, value []byte) error { return p.note(key, value, p.Device.Create(key, value)) }
func (p *tap) Delete(key []byte) error        { return p.note(key, nil, p.Device.Delete(key)) }

func (p *tap) Retrieve(key, buf []byte) ([]byte, error) {
	buf, err := p.Device.Retrieve(key, buf)
	if id, _ := record.ParseKey(key); p.afterRead != nil {
		p.afterRead(id)
	}
	return buf, err
}

func (p *tap) Flush() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.Device.Flush()
	if err == nil {
		maps.Copy(p.flushed, p.unflushed)
		clear(p.unflushed)
	}
	return err
}

// losing returns what a power cut would leave, if it took the unflushed changes of the records that lost picks.
func (p *tap) losing(lost func(record.ID) bool) image {
	p.mu.Lock()
	defer p.mu.Unlock()
	left := maps.Clone(p.flushed)
	for id, value := range p.unflushed {
		if !lost(id) {
			left[id] = value
		}
	}
	maps.DeleteFunc(left, func(_ record.ID, value []byte) bool { return value == nil })
	return left
}

// afterCut returns the store as it opens after such a power cut. F itself runs on.
func (f *fixture) afterCut(lost func(record.ID) bool) *fixture {
	f.t.Helper()
	return f.twin(f.tap.losing(lost)).withTap()
}

func everyRecord(record.ID) bool { return true }

func recordsOf(kind record.Kind) func(record.ID) bool {
	return func(id record.ID) bool { return id.Kind == kind }
}

func theRecord(want record.ID) func(record.ID) bool {
	return func(id record.ID) bool { return id == want }
}

// cutEverywhere runs do, and tries power cuts after each change that it makes to the drive: for each kind of record
// that is unflushed, one that takes only that kind, and one that takes all but it. Each must leave one of allowed.
func (f *fixture) cutEverywhere(do func() error, allowed ...contents) {
	f.t.Helper()
	changes := 0
	f.tap.afterChange = func() {
		changes++
		kinds := map[record.Kind]bool{}
		for id := range f.tap.unflushed {
			kinds[id.Kind] = true
		}
		for kind := range kinds {
			for _, only := range []bool{true, false} {
				g := f.twin(f.tap.losing(func(id record.ID) bool { return (id.Kind == kind) == only }))
				g.given.ReadOnly = true
				err := g.tryStart()
				if err == nil {
					err = errors.Join(g.holds(g.DB, allowed...), g.sound())
				}
				if g.discard(); err != nil {
					f.must(fmt.Errorf("a cut after change %d, with %v records lost: %v, and others: %v: %w", changes, kind, only, !only, err))
				}
			}
		}
	}
	f.must(do())
	if f.tap.afterChange = nil; changes == 0 {
		f.t.Fatal("nothing was written")
	}
}
