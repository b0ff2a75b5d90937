package admission

import (
	"errors"
	"fmt"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

const capacity, reserve = 8 << 20, 1 << 20

// drive reports the usage that a test gives it.
type drive struct {
	*simkv.Device
	unreliable bool
	usage      device.Usage
	err        error
	asked      int
}

func (d *drive) Usage() (device.Usage, error) {
	d.asked++
	return d.usage, d.err
}

func (d *drive) Limits() device.Limits {
	limits := d.Device.Limits()
	limits.UsageUnreliable = d.unreliable
	return limits
}

// rig is a gate and its gauge, with fakes for the rest of the store.
type rig struct {
	*Gate
	t     *testing.T
	drive *drive
	gauge *Gauge
	sizes *sizing.Current
	clock *testclock.Clock

	owed, budget         int64
	activity             Activity
	beginErr, reclaimErr error
	// Each reclaim frees reclaimable bytes.
	reclaimable     int64
	reclaims, drops int
	partitions      int
}

func start(t *testing.T, unreliable bool) *rig {
	memory, err := simkv.NewMemory(simkv.Config{Capacity: capacity})
	r := &rig{t: t, sizes: sizing.New(16<<20, false), clock: testclock.New(), partitions: 1}
	r.expect(err, nil)
	r.drive = &drive{Device: memory, unreliable: unreliable, usage: device.Usage{Capacity: capacity}}
	r.gauge, err = NewGauge(GaugeConfig{
		Device: r.drive, Sizes: r.sizes, MayUseBallast: true,
		Partitions: func() int { return r.partitions },
		Owed:       func() int64 { return r.owed }, BallastDropped: func() { r.drops++ },
	})
	r.expect(err, nil)
	r.Gate = NewGate(GateConfig{
		Gauge: r.gauge, Sizes: r.sizes, Clock: r.clock, Begin: func() error { return r.beginErr },
		Activity: func() Activity { return r.activity }, SetBudget: func(budget int64) { r.budget = budget },
		Reclaim: func() error {
			r.reclaims++
			r.drive.usage.Used -= r.reclaimable
			return r.reclaimErr
		},
	})
	return r
}

func (r *rig) expect(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
}

// leave makes so many bytes free besides the reserve.
func (r *rig) leave(free int64) { r.drive.usage.Used = capacity - reserve - free }

// ask requires an answer, and that the gate has reclaimed so often in all.
func (r *rig) ask(request Request, want error, reclaims int) {
	r.t.Helper()
	err := r.Admit(request)
	if err == nil {
		r.Done()
	}
	r.expect(err, want)
	if r.reclaims != reclaims {
		r.t.Fatalf("it has reclaimed %d times, want %d", r.reclaims, reclaims)
	}
}

func put(cost int64) Request     { return Request{Cost: cost, Writes: 1, PutBytes: 100} }
func removal(cost int64) Request { return Request{Cost: cost, Writes: 2, Deletes: 1, PutBytes: 100} }
func deletes(cost int64) Request { return Request{Cost: cost, Writes: 2, Deletes: 2} }

func TestTheFullDeviceRule(t *testing.T) {
	const free = 1000
	for name, c := range map[string]struct {
		request  Request
		want     error
		reclaims int
	}{
		"a put takes what is free":              {put(free), nil, 0},
		"a put gets none of the reserve":        {put(free + 1), device.ErrNoSpace, 1},
		"a removal takes a quarter":             {removal(free + reserve/4), nil, 0},
		"a removal gets no more":                {removal(free + reserve/4 + 1), device.ErrNoSpace, 1},
		"a delete excuses no large put":         {Request{Cost: free + 1, Writes: 2, Deletes: 1, PutBytes: 8 << 10}, device.ErrNoSpace, 1},
		"deletes take half":                     {deletes(free + reserve/2), nil, 0},
		"deletes reclaim before they take more": {deletes(free + reserve/2 + 1), nil, 1},
		"deletes then take three quarters":      {deletes(free + reserve*3/4), nil, 1},
		"the last quarter is for maintenance":   {deletes(free + reserve*3/4 + 1), device.ErrNoSpace, 1},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, false)
			r.leave(free)
			r.ask(c.request, c.want, c.reclaims)
			if r.budget != 0 {
				t.Errorf("a full device gave a budget of %d", r.budget)
			}
		})
	}
}

func TestRoomIsKeptForALayerInEachPartition(t *testing.T) {
	r := start(t, false)
	r.partitions = 40
	layers := r.gauge.LayerRoom(reserve)
	if layers < 39*recordsInLayer*smallRecord {
		t.Fatalf("%d bytes are kept", layers)
	}
	r.leave(layers + 10)
	r.ask(put(10), nil, 0)
	r.ask(put(11), device.ErrNoSpace, 1)
	// Many deletes could touch every partition, so only one that follows a reclaim may use that room.
	r.leave(0)
	r.ask(deletes(reserve/2), nil, 2)
	r.activity.Commits++
	r.ask(removal(reserve/4), nil, 3)
}

func TestTheBudgetIsAShareOfWhatIsNotOwed(t *testing.T) {
	r := start(t, false)
	r.leave(10_000)
	r.owed = 5000
	r.ask(put(1000), nil, 0)
	bounded := r.budget
	r.ask(put(5001), device.ErrNoSpace, 1)
	r.drive.usage.Capacity = 0
	r.ask(put(1<<40), nil, 1)
	if bounded != 1000 || r.budget != maxBudget {
		t.Errorf("the budget was %d, and %d with no bound", bounded, r.budget)
	}
}

func TestReclaimingIsRepeatedOnlyWhenItMayHelp(t *testing.T) {
	r := start(t, false)
	r.leave(0)
	r.ask(put(1), device.ErrNoSpace, 1)
	r.ask(put(1), device.ErrNoSpace, 1)
	r.activity.Commits++
	r.ask(put(1), device.ErrNoSpace, 2)
	r.activity.OldReaders++
	r.ask(put(1), device.ErrNoSpace, 3)
	r.ask(deletes(reserve), device.ErrNoSpace, 4)
	r.clock.Advance(reclaimAgainAfter)
	r.reclaimable = 1
	r.ask(put(1), nil, 5)
}

func TestFailuresReachTheWriter(t *testing.T) {
	broken := errors.New("broken")
	r := start(t, false)
	r.beginErr = broken
	r.ask(put(1), broken, 0)
	r.beginErr, r.drive.err = nil, broken
	r.ask(put(1), broken, 0)
	r.drive.err, r.reclaimErr = nil, broken
	r.leave(0)
	r.ask(put(1), broken, 1)
	// A reclaim that ran out of room may still have freed enough.
	r.reclaimErr, r.reclaimable = device.ErrNoSpace, 1
	r.ask(put(1), nil, 2)
}

// fill writes until the drive is full, and returns the keys.
func (r *rig) fill(dev device.Device) (keys [][]byte) {
	for {
		key := fmt.Appendf(nil, "filler-%d", len(keys))
		err := dev.Store(key, make([]byte, 32<<10))
		if err != nil {
			r.expect(err, device.ErrNoSpace)
			return keys
		}
		keys = append(keys, key)
	}
}

func TestABallastIsTheReserveOfAnUnreliableDevice(t *testing.T) {
	r := start(t, true)
	r.leave(0) // which is not believed
	r.ask(put(1), nil, 0)
	if !r.gauge.ballast.Held() || r.budget != reserve/budgetShare {
		t.Fatalf("the ballast is held: %v, and the budget is %d", r.gauge.ballast.Held(), r.budget)
	}
	// A commit that the ballast cannot vouch for has its room tried.
	r.ask(put(capacity/2), nil, 0)
	r.ask(put(2*capacity), device.ErrNoSpace, 1)

	fillers := r.fill(r.drive)
	r.expect(r.gauge.Device().Store([]byte("acknowledged"), make([]byte, 64<<10)), nil)
	if r.drops != 1 || !r.gauge.Tight() {
		t.Fatalf("the ballast was dropped %d times, and the device is tight: %v", r.drops, r.gauge.Tight())
	}
	r.activity.Commits++
	r.ask(put(1), device.ErrNoSpace, 2)
	// What deletes borrow adds up, until the next reclaim.
	r.ask(deletes(reserve/2), nil, 2)
	r.ask(deletes(1), nil, 3)

	for _, key := range fillers {
		r.expect(r.drive.Delete(key), nil)
	}
	r.activity.Commits++
	r.ask(put(1), nil, 4)
	if !r.gauge.ballast.Held() {
		t.Error("the ballast is not back")
	}
}

func TestSpaceIsTheLastReadingPlusWhatWasWritten(t *testing.T) {
	r := start(t, false)
	r.leave(5000)
	r.gauge.Refresh()
	r.expect(r.drive.Store([]byte("some-key"), make([]byte, 1000)), nil)
	written, asked := int64(r.drive.Counters().BytesWritten), r.drive.asked
	want := Space{capacity, r.drive.usage.Used + written, 5000 - written}
	if r.gauge.Space() != want || r.drive.asked != asked {
		t.Fatalf("got %+v after %d more readings, want %+v after none", r.gauge.Space(), r.drive.asked-asked, want)
	}
	r.drive.err = errors.New("it cannot tell")
	r.gauge.Refresh()
	if r.gauge.Space() != want || !r.gauge.Tight() {
		t.Errorf("a failed reading left %+v, and tight: %v", r.gauge.Space(), r.gauge.Tight())
	}
}

func TestAReadingLetsTheSizesGrow(t *testing.T) {
	r := start(t, false)
	before := r.sizes.Load().Memtable
	r.drive.usage.Capacity *= 4
	r.gauge.Refresh()
	if r.sizes.Load().Memtable != 4*before {
		t.Errorf("the memtable went from %d to %d", before, r.sizes.Load().Memtable)
	}
}

func TestTightMeansNoRoomForTwoSteps(t *testing.T) {
	r := start(t, false)
	r.leave(2 * r.sizes.Load().Step)
	withRoom := r.gauge.Tight()
	r.owed = 1
	if withRoom || !r.gauge.Tight() {
		t.Errorf("tight: %v, and with a byte less: %v", withRoom, r.gauge.Tight())
	}
}

func TestTheBallastGrowsByTheRoomForLayers(t *testing.T) {
	r := start(t, true)
	used := func() int64 {
		usage, err := r.drive.Device.Usage()
		r.expect(err, nil)
		return usage.Used
	}
	r.ask(put(1), nil, 0)
	before := used()
	r.partitions = 40
	r.ask(put(1), nil, 0)
	if grown, want := used()-before, r.gauge.LayerRoom(reserve); grown < want || want == 0 {
		t.Errorf("it grew by %d bytes, want %d", grown, want)
	}
}
