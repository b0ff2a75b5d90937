package query_test

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// slowDevice has a queue, and holds each read until its gate is open.
type slowDevice struct {
	device.Device
	gate           chan struct{}
	sent, inFlight atomic.Int64
}

func (d *slowDevice) Limits() device.Limits {
	limits := d.Device.Limits()
	limits.QueueDepth = values.MaxCommands
	return limits
}

func (d *slowDevice) View(keys [][]byte, visit device.Visit) {
	d.sent.Add(int64(len(keys)))
	d.inFlight.Add(int64(len(keys)))
	defer d.inFlight.Add(int64(-len(keys)))
	<-d.gate
	device.View(d.Device, keys, visit)
}

// slowStore has values that each take a record of their own, on a device whose gate is open.
type slowStore struct {
	*parttest.Rig
	device *slowDevice
	engine *query.Engine
	budget *memory.Budget
}

const slowKeys, slowValue = 700, parttest.PackSize

func newSlowStore(t *testing.T, budget int64) *slowStore {
	s := &slowStore{Rig: parttest.Start(t, parttest.Options{}), budget: memory.NewBudget(budget)}
	s.PutAll(slowKeys, slowValue)
	s.Flush()
	s.device = &slowDevice{Device: s.Values.Device, gate: make(chan struct{})}
	close(s.device.gate)
	source := *s.Values
	source.Device = s.device
	s.engine = query.New(query.Config{States: s.States, Values: &source, Prefetch: true, Memory: s.budget.NewAccount()})
	return s
}

// read checks n values from the first on, of which it skips all but each stride-th, and leaves the scan open.
func (s *slowStore) read(t *testing.T, hint, n, stride int) *query.Scan {
	scan := openScan(s.Rig, s.engine, query.ScanOptions{Length: hint})
	at := scan.Seek(nil, index.Forward)
	for i := range n {
		if i > 0 {
			at = scan.Step()
		}
		if at == nil || string(at.Key) != parttest.Key(i) {
			t.Errorf("entry %d is %v", i, at)
			break
		}
		if i%stride != 0 {
			continue
		}
		e, value, err := scan.Value(at)
		if err != nil || string(e.Key) != parttest.Key(i) || string(value) != parttest.Value(i, slowValue) {
			t.Errorf("value %d is wrong, with %v", i, err)
		}
	}
	return scan
}

func TestTheNextWindowIsFetchedWhileThisOneIsUsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSlowStore(t, memory.Unlimited)
		const window = values.MaxCommands
		for _, c := range []struct{ hint, used, sent int }{
			{hint: window, used: window, sent: window},
			{hint: window + 10, used: 1, sent: window + 10},
			{hint: slowKeys, used: 1, sent: 2 * window},
			{hint: slowKeys, used: window + 1, sent: 3 * window},
			{hint: 0, used: window, sent: window},
			{hint: 0, used: window + 1, sent: 3 * window},
			{hint: 0, used: slowKeys, sent: slowKeys},
		} {
			s.device.sent.Store(0)
			before := s.engine.Counts().Values.Reads
			scan := s.read(t, c.hint, c.used, 1)
			synctest.Wait()
			sent := int(s.device.sent.Load())
			scan.Close()
			if counted := int(s.engine.Counts().Values.Reads - before); sent != c.sent || counted != sent {
				t.Errorf("%+v: %d reads were sent, and %d counted", c, sent, counted)
			}
		}
	})
}

func TestAScanSeesEveryEntryWhateverItsWindows(t *testing.T) {
	for _, budget := range []int64{memory.Unlimited, 256 << 10, 1} {
		s := newSlowStore(t, budget)
		for _, hint := range []int{0, 200, slowKeys} {
			for _, stride := range []int{1, 3, 127, 128, 300} {
				scan := s.read(t, hint, slowKeys, stride)
				if e := scan.Step(); e != nil || scan.Err() != nil {
					t.Errorf("past the end: %v, with %v", e, scan.Err())
				}
				scan.Close()
			}
		}
		parttest.Equal(t, "memory at the end", s.budget.Used(), 0)
	}
}

func TestAllScansTogetherHaveABoundOnReadsInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const scans = 20
		s := newSlowStore(t, memory.Unlimited)
		for range 2 {
			s.device.gate = make(chan struct{})
			var readers sync.WaitGroup
			for range scans {
				readers.Go(func() { s.read(t, slowKeys, slowKeys, 1).Close() })
			}
			synctest.Wait()
			parttest.Equal(t, "reads in flight", s.device.inFlight.Load(), query.MaxPrefetchReads+scans)
			close(s.device.gate)
			readers.Wait()
		}
	})
}

func TestAllWindowsTogetherKeepToTheirShareOfTheBudget(t *testing.T) {
	const budget, share = 2 << 20, 2 << 20 / 8
	s := newSlowStore(t, budget)
	var scans []*query.Scan
	for range 30 {
		scans = append(scans, s.read(t, slowKeys, 1, 1))
	}
	if used := s.budget.Usage()[memory.Buffers]; used > share || used < share/2 {
		t.Errorf("the windows take %d bytes", used)
	}
	for _, scan := range scans[:15] {
		scan.Close()
	}
	clear(scans) // the others are dropped
	for tries := 0; s.budget.Used() > 0 && tries < 1000; tries++ {
		runtime.GC()
	}
	parttest.Equal(t, "memory at the end", s.budget.Used(), 0)
}
