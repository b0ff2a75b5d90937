package tablefs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A crashRun works on a file system until the power is cut, and remembers what a recovery may then hold.
type crashRun struct {
	t    *testing.T
	rng  *rand.Rand
	fsys *FS
	// exact says that nothing is buffered, so that contents too must be those of some moment.
	exact bool
	// states holds the tree after each call since the last sync, and before the first.
	states []string
	// synced holds the files that were made durable, each by its own Sync, and never touched again.
	synced map[string]string
}

// atomicTree refuses the calls that are several steps, between which a crash may fall.
type atomicTree struct{ ourTree }

func (atomicTree) MkdirAll(string, os.FileMode) error { return nil }
func (atomicTree) RemoveAll(string) error             { return nil }

func (r *crashRun) state(fsys *FS) string {
	lines := strings.SplitAfter(describe(r.t, fsys, r.exact), "\n")
	return strings.Join(slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, "synced") }), "")
}

// work plays each call on the real file system and on a twin that never crashes, which tells the states.
func (r *crashRun) work(twin *FS, round int, cut *atomic.Bool) {
	seed := r.rng.Uint64()
	actual := player{tree: atomicTree{ourTree{r.fsys}}, rng: rand.New(rand.NewPCG(seed, 0))}
	model := player{tree: atomicTree{ourTree{twin}}, rng: rand.New(rand.NewPCG(seed, 0))}
	defer model.closeFile()
	for step := 0; step < scaled(300, 120) && !cut.Load(); step++ {
		got, _ := actual.play()
		if want, _ := model.play(); got != want && !cut.Load() {
			r.t.Fatalf("before the cut:\n got %s\nwant %s", got, want)
		}
		r.states = append(r.states, r.state(twin))
		switch r.rng.IntN(30) {
		case 0:
			if r.fsys.Sync() == nil {
				r.states = r.states[len(r.states)-1:]
			}
		case 1:
			name, data := fmt.Sprint("synced", round, "-", step), randomBytes(r.rng, r.rng.IntN(1<<r.rng.IntN(19)))
			if f, err := r.fsys.Create(name); err == nil {
				if _, err = f.Write(data); errors.Join(err, f.Sync(), f.Close()) == nil {
					r.synced[name], r.states = digest(data), r.states[len(r.states)-1:]
				}
			}
		}
	}
}

func runCrashes(t *testing.T, seed uint64) {
	r := &crashRun{t: t, rng: rand.New(rand.NewPCG(seed, 1)), exact: seed%2 == 0, states: []string{""}, synced: map[string]string{}}
	dev, err := simkv.NewMemory(simkv.Config{Volatile: true})
	must(t, err)
	for round := range 4 {
		db, err := kvrangedb.OpenDevice(dev, nil)
		must(t, err)
		if round > 0 {
			requireSound(t, db)
		}
		opts := &Options{WriteBuffer: 1 << 20}
		if r.exact {
			opts.WriteBuffer = -1
		}
		r.fsys, err = OpenDB(db, opts)
		must(t, err)
		state := r.state(r.fsys)
		if !slices.Contains(r.states, state) {
			t.Fatalf("seed %d, round %d: the tree is none of the %d since the last sync:\n%s", seed, round, len(r.states), state)
		}
		for name, want := range r.synced {
			if data, err := r.fsys.ReadFile(name); err != nil || digest(data) != want {
				t.Fatalf("seed %d, round %d: %s is not as it was synced: %v", seed, round, name, err)
			}
		}
		r.states = []string{state}
		twin := copyOf(t, db)

		var cut atomic.Bool
		var commandsLeft atomic.Int64
		commandsLeft.Store(1 + r.rng.Int64N(int64(scaled(200, 60))))
		keep, odds, running := rand.New(rand.NewPCG(seed, uint64(round))), r.rng.Float64(), dev
		cutPower := sync.OnceValue(func() *simkv.Device {
			cut.Store(true)
			return running.CutPower(func() bool { return keep.Float64() < odds })
		})
		running.SetHook(func(c simkv.Command) simkv.Fault {
			if c.Op != simkv.OpRetrieve && commandsLeft.Add(-1) == 0 {
				cutPower()
			}
			return simkv.Fault{}
		})
		r.work(twin, round, &cut)
		dev = cutPower()
		_, _, _ = r.fsys.Close(), db.Close(), twin.Close()
	}
}

// copyOf opens a file system on a copy of db's keys.
func copyOf(t *testing.T, db *kvrangedb.DB) *FS {
	copied, err := kvrangedb.Open("mem:", nil)
	must(t, err)
	it, err := db.NewIter(nil)
	must(t, err)
	for key, value := range it.All() {
		must(t, copied.PutWith(key, value, kvrangedb.PutOptions{Tag: it.Tag()}))
	}
	must(t, errors.Join(it.Err(), it.Close()))
	twin, err := OpenDB(copied, nil)
	must(t, err)
	twin.ownsDB = true
	return twin
}

func TestPowerCuts(t *testing.T) {
	for seed := range uint64(scaled(30, 2)) {
		runCrashes(t, seed)
	}
}

func TestSoakPowerCuts(t *testing.T) {
	duration, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("set KVR_SOAK to a duration")
	}
	first := uint64(time.Now().Unix()) << 16
	seed := first
	for end := time.Now().Add(duration); time.Now().Before(end); seed++ {
		runCrashes(t, seed)
	}
	t.Logf("%d seeds from %d", seed-first, first)
}

func TestTheStoresOwnCallsCoverTheLatestOperations(t *testing.T) {
	for name, survivor := range map[string]func(*kvrangedb.DB, *simkv.Device) (*kvrangedb.DB, error){
		"Sync": func(db *kvrangedb.DB, dev *simkv.Device) (*kvrangedb.DB, error) {
			must(t, db.Sync())
			return kvrangedb.OpenDevice(dev.CutPower(func() bool { return false }), nil)
		},
		"Close": func(db *kvrangedb.DB, dev *simkv.Device) (*kvrangedb.DB, error) {
			must(t, db.Close())
			return kvrangedb.OpenDevice(dev, nil)
		},
		"Backup": func(db *kvrangedb.DB, _ *simkv.Device) (*kvrangedb.DB, error) {
			dir := t.TempDir()
			must(t, db.Backup(t.Context(), dir, nil))
			return kvrangedb.Open(dir, nil)
		},
	} {
		dev, err := simkv.NewMemory(simkv.Config{Volatile: true})
		must(t, err)
		fsys := openOn(t, dev, nil)
		must(t, fsys.Mkdir("latest", 0o755))
		db, err := survivor(fsys.db, dev)
		must(t, err)
		after, err := OpenDB(db, nil)
		must(t, err)
		if _, err := after.Stat("latest"); err != nil {
			t.Errorf("after %s: %v", name, err)
		}
		must(t, errors.Join(after.Close(), db.Close()))
		_, _ = fsys.Close(), fsys.db.Close()
	}
}
