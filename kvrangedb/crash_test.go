package kvrangedb

import (
	"errors"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// The crash simulator. A seed fixes a device, options, a workload, the faults, and the order in which goroutines run,
// so a failure repeats:
//
//	KVR_SEED=N go test -tags invariants -cpu 1 ./kvrangedb -run 'TestCrashSimulation$'
//
// Its files, from the top down, are crashlife (opening, crashing, recovering), crashactor with crashwrite, crashread
// and crashwalk (the workload), crashmodel and crashleak (what the store should hold), crashexcuse (which errors it
// may give), crashreach (what it was made to do), crashdamage and crashheal (lasting damage), and crashprobe,
// crashtime, crashrig and crashdir (the machine).

// simulate runs one seed, and returns the first violation.
func simulate(t *testing.T, seed uint64, sabotage string, reach *reach) error {
	return inBubble(t, func() error {
		defer nameSeedOfPanic(seed)
		return runSeed(seed, sabotage, reach)
	})
}

// seedsToReachAll is how many seeds must between them run every mechanism.
const seedsToReachAll = 64

// simulateMany runs seeds from first on, on every processor, for as long as more says.
func simulateMany(t *testing.T, first uint64, more func(seedsStarted uint64) bool) {
	if text := os.Getenv("KVR_SEED"); text != "" {
		seed, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			t.Fatalf("KVR_SEED: %v", err)
		}
		first, more = seed, func(started uint64) bool { return started == 0 }
	}
	var started, passed, failed atomic.Uint64
	var reached reach
	var group sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() {
			for n := started.Add(1) - 1; more(n) && failed.Load() < 5; n = started.Add(1) - 1 {
				if err := simulate(t, first+n, "", &reached); err != nil {
					failed.Add(1)
					t.Errorf("KVR_SEED=%d: %v", first+n, err)
				} else {
					passed.Add(1)
				}
			}
		})
	}
	group.Wait()
	t.Logf("%d crashes with no violation, on %d seeds from %d:\n%v", passed.Load()*crashesPerSeed, passed.Load(), first, &reached)
	outOfReach := onlyOnADirectory
	if first >= firstDirectorySeed {
		outOfReach = onlyOnDrives
	}
	missed := slices.DeleteFunc(reached.missed(), func(m mechanism) bool { return slices.Contains(outOfReach, m) })
	if passed.Load() >= seedsToReachAll && len(missed) > 0 {
		t.Errorf("no seed reached %q", missed)
	}
}

func TestCrashSimulation(t *testing.T) {
	seeds := uint64(seedsToReachAll)
	if testing.Short() {
		seeds = 8
	}
	simulateMany(t, 0, func(started uint64) bool { return started < seeds })
}

func TestSoakCrashSimulation(t *testing.T) {
	length, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("KVR_SOAK does not give a duration, such as 10m")
	}
	first, end := rand.Uint64N(1<<40), time.Now().Add(length)
	if text := os.Getenv("KVR_FIRST_SEED"); text != "" {
		if first, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("KVR_FIRST_SEED: %v", err)
		}
	}
	simulateMany(t, first, func(uint64) bool { return time.Now().Before(end) })
}

// Goroutines that one event wakes together can still race, and so a few seeds may not repeat.
func TestMostSeedsRepeatExactly(t *testing.T) {
	if testing.Short() {
		t.Skip("short runs are for the race detector, which shuffles goroutines")
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const seeds = 8
	repeated := 0
	for seed := range uint64(seeds) {
		var first, second reach
		if err := errors.Join(simulate(t, seed, "", &first), simulate(t, seed, "", &second)); err != nil {
			t.Fatal(err)
		}
		if first.String() == second.String() {
			repeated++
		}
	}
	if repeated <= seeds/2 {
		t.Errorf("only %d of %d seeds repeat: the store draws on chance, or on the real time", repeated, seeds)
	}
}

func TestCrashSimulationCatchesAMissingFlush(t *testing.T) {
	for flush, caller := range map[string]string{
		"of the log":        "commitlog.(*Log).flush",
		"before a manifest": "manifest.(*Writer).Tidy",
		"after a manifest":  "manifest.(*Writer).Commit",
	} {
		var err error
		seed := uint64(0)
		for ; err == nil && seed < 50; seed++ {
			err = simulate(t, seed, caller, new(reach))
		}
		if err == nil {
			t.Errorf("without the flush %s, %d seeds pass", flush, seed)
		}
		t.Logf("without the flush %s, seed %d fails: %v", flush, seed-1, err)
	}
}
