package segstore

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
)

const absent = "(absent)"

// history runs random commands against a model. It cuts the power at random syncs, also those of reclaiming,
// checkpoints and recovery, and often carries on with what is left.
type history struct {
	t       *testing.T
	random  *rand.Rand
	dir     string
	store   *Store
	model   contents
	allowed map[string][]string // what a power cut may leave of each key that changed since the last flush
	cuts    int

	mu     sync.Mutex     // keeps the background writer still during a cut
	synced map[string]int // the durable length of each file
	linked map[string]bool
}

func (h *history) start(dir string) {
	h.dir = dir
	tune := tiny()
	tune.host.write = func(f *os.File, b []byte, offset int64) error {
		h.mu.Lock()
		defer h.mu.Unlock()
		return realHost.write(f, b, offset)
	}
	tune.host.sync = func(f *os.File) error {
		if h.random.IntN(12) == 0 {
			h.cut()
		}
		info, err := f.Stat()
		must(h.t, err)
		if !info.IsDir() {
			h.synced[filepath.Base(f.Name())] = int(info.Size())
			return nil
		}
		entries, err := os.ReadDir(dir)
		for _, entry := range entries {
			h.linked[entry.Name()] = true
		}
		return err
	}
	var err error
	h.store, err = open(dir, Options{}, tune)
	must(h.t, err)
}

// cut checks one outcome of a power cut, and returns it.
func (h *history) cut() (image, contents) {
	h.mu.Lock()
	files := imageOf(h.t, h.dir)
	h.mu.Unlock()
	h.cuts++
	for _, name := range slices.Sorted(maps.Keys(files)) {
		b, safe := files[name], min(h.synced[name], len(files[name]))
		switch {
		case name == markName || name == checkpointName:
			if h.random.IntN(3) == 0 {
				delete(files, name)
			}
		case !strings.HasSuffix(name, segmentSuffix):
		case !h.linked[name] && h.random.IntN(4) == 0:
			delete(files, name)
		case safe < len(b):
			for range h.random.IntN(3) {
				from := safe + h.random.IntN(len(b)-safe)
				clear(b[from:min(len(b), from+h.random.IntN(600))])
			}
			files[name] = b[:min(len(b), safe+h.random.IntN(2*(len(b)-safe)))]
		}
	}
	if files[manifestName] == nil {
		return nil, nil // the store was never made
	}
	dir := files.restore(h.t)
	s, err := open(dir, readOnly, tiny())
	must(h.t, err)
	got := readAll(h.t, s)
	got.check(h.t, s)
	must(h.t, s.Close())
	files.wantUnchanged(h.t, dir)
	must(h.t, os.RemoveAll(dir))
	for _, side := range []contents{got, h.model} {
		for key := range side {
			if have := stateOf(got, key); have != stateOf(h.model, key) && !slices.Contains(h.allowed[key], have) {
				h.t.Fatalf("after a power cut %s is %.20q, want %.20q or %.20q", key, have, stateOf(h.model, key), h.allowed[key])
			}
		}
	}
	return files, got
}

func stateOf(c contents, key string) string {
	if value, ok := c[key]; ok {
		return value
	}
	return absent
}

func (h *history) step(n, keys int) {
	key := keyOf(h.random.IntN(1 + h.random.IntN(keys)))
	before := stateOf(h.model, string(key))
	switch op := h.random.IntN(1000); {
	case op < 600:
		value, create := valueOf(n, h.random.IntN(2<<h.random.IntN(11))), op < 100
		if create && before != absent {
			wantError(h.t, h.store.Store(key, value, true), device.ErrExists)
			return
		}
		h.allowed[string(key)], h.model[string(key)] = append(h.allowed[string(key)], before), string(value)
		must(h.t, h.store.Store(key, value, create))
	case op < 900:
		h.allowed[string(key)] = append(h.allowed[string(key)], before)
		delete(h.model, string(key))
		must(h.t, h.store.Delete(key))
	case op < 920:
		must(h.t, h.store.Flush())
		clear(h.allowed)
	case op < 960:
		_, err := h.store.tidy(activity(op % 2))
		must(h.t, err)
	case op < 962:
		must(h.t, h.store.Reclaim(nil))
	case op < 966:
		must(h.t, h.store.Close())
		clear(h.allowed)
		h.start(h.dir)
	case op < 976:
		h.restart()
	default:
		h.model.check(h.t, h.store)
	}
}

// restart carries on after a power cut.
func (h *history) restart() {
	files, survivors := h.cut()
	must(h.t, h.store.Close())
	must(h.t, os.RemoveAll(h.dir))
	h.model, h.allowed, h.synced, h.linked = survivors, map[string][]string{}, map[string]int{}, map[string]bool{}
	for name, b := range files {
		h.synced[name], h.linked[name] = len(b), true
	}
	h.start(files.restore(h.t))
	h.model.check(h.t, h.store)
}

func runHistory(t *testing.T, seed uint64) {
	t.Run(fmt.Sprint("seed-", seed), func(t *testing.T) {
		h := &history{
			t: t, random: rand.New(rand.NewPCG(seed, 0)), model: contents{},
			allowed: map[string][]string{}, synced: map[string]int{}, linked: map[string]bool{},
		}
		h.start(t.TempDir())
		for n := range 2000 {
			h.step(n, 20<<(seed%5))
		}
		must(t, h.store.Close())
		if reclaimed := int(h.store.active().number) - len(h.store.segments); h.cuts < 10 || reclaimed == 0 {
			t.Errorf("the history had %d power cuts, and reclaimed %d segments", h.cuts, reclaimed)
		}
	})
}

func TestHistoriesWithPowerCuts(t *testing.T) {
	seeds := uint64(5)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		runHistory(t, seed)
	}
}

func TestSoakHistories(t *testing.T) {
	duration, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("KVR_SOAK is not set to a duration")
	}
	for start := time.Now(); time.Since(start) < duration && !t.Failed(); {
		runHistory(t, rand.Uint64())
	}
}
