package kvrangedb_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/samsungkv"
	"github.com/kvrangedb/kvr/device/simkv"
	budgets "github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/storetest"
	"github.com/kvrangedb/kvr/rangefilter"
)

func TestHistoriesAgreeWithAMap(t *testing.T) {
	for seed := range uint64(3) {
		h := storetest.History{Seed: seed, Steps: steps(12_000), Keys: 3000, PackSize: 512, Options: kvrangedb.Options{MemtableSize: 4 << 10}}
		// What a background worker gets to do depends on its timing, so one history has none, and must do everything.
		repeatable := seed == 2
		if repeatable {
			h.Open = kvrangedb.OpenManual
		}
		done := h.Run(t, memory(t, simkv.Config{Limits: &device.Limits{OptimalValue: 512, MaxValue: 1024}}))
		if testing.Short() {
			return
		}
		for kind, n := range map[string]uint64{
			"abort": done.Aborts, "minor compaction": done.Minors, "fold": done.Folds, "major compaction": done.Majors,
			"split": done.Splits, "merge": done.Merges, "write-back": done.WrittenBack,
			"pack deleted": done.PacksDeleted, "pack trimmed": done.PacksTrimmed, "value moved": done.BytesMoved,
		} {
			if n == 0 && repeatable {
				t.Errorf("seed %d had no %s: %+v", seed, kind, done)
			}
		}
	}
}

func TestHistoriesWithFlushesInTheMiddleOfJobs(t *testing.T) {
	flushes := map[string]int{}
	for seed := range uint64(2) {
		stores := kvrangedb.Interleaver{Rand: rand.New(rand.NewPCG(seed, 0)), Flushes: flushes}
		h := storetest.History{Seed: 20 + seed, Steps: steps(8000), Keys: 600 << (2 * seed), PackSize: 512, Open: stores.Open}
		h.Options.MemtableSize, h.Between = 4<<10, stores.Pause
		h.Run(t, memory(t, simkv.Config{Limits: &device.Limits{OptimalValue: 512, MaxValue: 1024}}))
		if stores.Err != nil {
			t.Fatal(stores.Err)
		}
	}
	t.Log(flushes)
	for _, job := range []string{"compaction", "expansion", "write-back", "collection"} {
		if flushes[job] == 0 && !testing.Short() {
			t.Errorf("no flush came in the middle of a %s: %v", job, flushes)
		}
	}
}

func TestHistoriesWithReordering(t *testing.T) {
	for seed := range uint64(2) {
		stores := kvrangedb.Ticker{Interleaver: kvrangedb.Interleaver{Rand: rand.New(rand.NewPCG(seed, 0)), Flushes: map[string]int{}}}
		h := storetest.History{Seed: 30 + seed, Steps: steps(5000), Keys: 400, PackSize: 512, Open: stores.Open, Between: stores.Tick}
		h.Options = kvrangedb.Options{MemtableSize: 8 << 10, Shared: seed == 1}
		done := h.Run(t, memory(t, simkv.Config{Limits: &device.Limits{OptimalValue: 512, MaxValue: 1024}}))
		if stores.Err != nil {
			t.Fatal(stores.Err)
		}
		if done.BytesReordered == 0 && !testing.Short() {
			t.Errorf("seed %d reordered nothing: %+v", seed, done)
		}
	}
}

// Every run is compared with a map at every step, so they all agree with each other.
func TestOneHistoryUnderManyOptions(t *testing.T) {
	const small = 8 << 10
	for name, c := range map[string]struct {
		opts kvrangedb.Options
		dev  simkv.Config
	}{
		"defaults":          {},
		"no caches":         {opts: kvrangedb.Options{MemtableSize: small, IndexCacheSize: -1, ValueCacheSize: -1}},
		"tiny caches":       {opts: kvrangedb.Options{MemtableSize: small, IndexCacheSize: 6 << 10, ValueCacheSize: 64 << 10}},
		"large value cache": {opts: kvrangedb.Options{MemtableSize: small, ValueCacheSize: 64 << 20}},
		"least budget":      {kvrangedb.Options{MemtableSize: small, Memory: crowdedBudget(t)}, simkv.Config{Profile: "pm983", Untimed: true}},
		"no filter":         {opts: kvrangedb.Options{MemtableSize: small, DisableRangeFilter: true}},
		"weak filter":       {opts: kvrangedb.Options{MemtableSize: small, RangeFilter: rangefilter.Options{BitsPerKey: 2, Split: rangefilter.SplitLinear}}},
		"no prefetch":       {opts: kvrangedb.Options{MemtableSize: small, DisablePrefetch: true}},
		"no compression":    {opts: kvrangedb.Options{MemtableSize: small, Compression: kvrangedb.NoCompression}},
		"best compression":  {opts: kvrangedb.Options{MemtableSize: small, Compression: kvrangedb.BestCompression}},
		"no packing":        {opts: kvrangedb.Options{MemtableSize: small, DisablePacking: true}},
		"shared":            {opts: kvrangedb.Options{MemtableSize: small, Shared: true}},
		"synced":            {opts: kvrangedb.Options{MemtableSize: 1 << 10, SyncWrites: true}},
		"deep queue":        {kvrangedb.Options{MemtableSize: small}, simkv.Config{Profile: "pm983", Untimed: true}},
		"small records":     {kvrangedb.Options{MemtableSize: 64 << 10}, simkv.Config{Limits: &device.Limits{MaxValue: 256}}},
		"misleading device": {kvrangedb.Options{MemtableSize: small}, simkv.Config{Misleading: true, Capacity: 64 << 20}},
	} {
		t.Run(name, func(t *testing.T) {
			storetest.History{Seed: 7, Steps: steps(3000), Keys: 1000, Options: c.opts}.Run(t, memory(t, c.dev))
		})
	}
}

func TestHistoryInADirectory(t *testing.T) {
	dev, err := device.Open(fmt.Sprint(t.TempDir(), "/store"), device.OpenOrCreate)
	if err != nil {
		t.Fatal(err)
	}
	defer dev.Close()
	storetest.History{Seed: 11, Steps: steps(3000), Keys: 1000, Options: kvrangedb.Options{MemtableSize: 64 << 10}}.Run(t, dev)
}

func TestHistoriesOnSamsungsEmulator(t *testing.T) {
	if os.Getenv("KVSSD_LIBRARY") == "" || os.Getenv("KVSSD_EMU_CONFIGFILE") == "" {
		t.Skip("KVSSD_LIBRARY and KVSSD_EMU_CONFIGFILE do not name Samsung's emulator and its config file")
	}
	for seed, memtable := range []int{0, 8 << 10} {
		dev, err := device.Open(fmt.Sprint("samsung:/dev/kvemul", seed), device.OpenOrCreate)
		if err != nil {
			t.Fatal(err)
		}
		storetest.History{Seed: uint64(seed), Steps: 3000, Keys: 1000, Options: kvrangedb.Options{MemtableSize: memtable}}.Run(t, dev)
		if err := dev.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

// crowdedBudget returns a budget of which other stores have taken all that they can.
func crowdedBudget(t *testing.T) *kvrangedb.Budget {
	budget := kvrangedb.NewBudget(kvrangedb.MinBudget)
	others := (*budgets.Budget)(budget).NewAccount()
	others.Charge(budgets.Memtables, kvrangedb.MinBudget)
	t.Cleanup(others.Close)
	return budget
}
