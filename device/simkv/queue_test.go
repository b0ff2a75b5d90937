package simkv

import (
	"math"
	"testing"
	"time"
)

// The model is tested on its schedule, which does not depend on the host.
func TestSchedule(t *testing.T) {
	for _, c := range []struct {
		profile  string
		slowdown float64
		op       Op
		size     int
		first    time.Duration
		rate     float64
	}{
		{"pm983", 0, OpRetrieve, 4096, 100 * time.Microsecond, 200_000},
		{"pm983", 10, OpRetrieve, 4096, time.Millisecond, 20_000},
		{"pm983", 0, OpStore, 4096, 50 * time.Microsecond, 108_000},
		{"pm983", 0, OpStore, 64, 49 * time.Microsecond, 119_800},
		{"pm983", 0, OpRetrieve, 3_000_000, 1095 * time.Microsecond, 1000},
		{"pm983-block", 0, OpRetrieve, 100, 80 * time.Microsecond, 580_000},
	} {
		p := profiles[c.profile]
		q := newQueue(&p, c.slowdown)
		first, last := q.schedule(c.op, c.size, 0), instant(0)
		for range 1000 {
			last = q.schedule(c.op, c.size, 0)
		}
		rate := 1000 / (last - first).Seconds()
		if math.Abs(float64(first)/float64(c.first)-1) > 0.01 || math.Abs(rate/c.rate-1) > 0.01 {
			t.Errorf("%+v: the first takes %v, and the rate is %.0f", c, first, rate)
		}
		if busy := (&Device{queue: q}).BusyTime(); math.Abs(busy.Seconds()*c.rate/1001-1) > 0.01 {
			t.Errorf("%+v: 1001 commands kept the drive busy for %v", c, busy)
		}
	}
}

func TestClockWakesEverySleeperAndNoneEarly(t *testing.T) {
	const sleepers = 100
	early := make(chan bool)
	for i := range sleepers {
		go func() {
			until := now() + time.Duration(i*37%sleepers)*30*time.Microsecond
			clock.sleepUntil(until)
			early <- now() < until
		}()
	}
	for range sleepers {
		if <-early {
			t.Error("a sleeper woke early")
		}
	}
}
