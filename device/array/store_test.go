package array

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/storetest"
)

func TestStoreHistories(t *testing.T) {
	drive := simkv.Config{Profile: "nvme", Untimed: true}
	small := simkv.Config{Limits: &device.Limits{MaxValue: 1024}}
	for seed, c := range []struct {
		name    string
		members []simkv.Config
	}{
		{"drives", []simkv.Config{drive, drive, drive}},
		{"unlike members", []simkv.Config{{}, small, {Misleading: true, Capacity: 64 << 20}}},
	} {
		t.Run(c.name, func(t *testing.T) {
			history := storetest.History{Seed: uint64(seed), Steps: 2000, Keys: 500}
			history.Options.MemtableSize = 16 << 10
			history.Run(t, mustArray(t, newDrives(t, c.members...)...))
		})
	}
}

func TestStoreAndMemberAreNotConfused(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, location := range []string{"alone", "array:a,b"} {
		db, err := kvrangedb.Open(location, nil)
		must(t, err)
		must(t, errors.Join(db.Put([]byte("key"), []byte(location)), db.Close()))
	}
	for _, location := range []string{"a", "b", "array:alone", "array:new,alone", "array:a,alone"} {
		_, err := kvrangedb.Open(location, nil)
		wantError(t, location, err, device.ErrIncompatible)
	}
	for _, location := range []string{"alone", "array:a,b"} {
		db, err := kvrangedb.Open(location, nil)
		must(t, err)
		if value, err := db.Get([]byte("key")); string(value) != location {
			t.Errorf("%s holds %q, %v", location, value, err)
		}
		must(t, db.Close())
	}
}

// contents reads a store by scanning, and checks that Get agrees.
func contents(t *testing.T, db *kvrangedb.DB) map[string]string {
	t.Helper()
	it, err := db.NewIter(nil)
	must(t, err)
	pairs := map[string]string{}
	for key, value := range it.All() {
		pairs[string(key)] = string(value)
		if got, err := db.Get(key); err != nil || !bytes.Equal(got, value) {
			t.Errorf("Get of %q gave %d bytes and %v, and the scan %d bytes", key, len(got), err, len(value))
		}
	}
	must(t, errors.Join(it.Err(), it.Close()))
	return pairs
}

// After each cut, in which every member loses its own share of the unflushed writes, the store must be in a state
// that it passed through since the last Sync.
func TestStoreSurvivesPowerCuts(t *testing.T) {
	volatile := simkv.Config{Volatile: true}
	for seed := range seeds(20) {
		random := rand.New(rand.NewPCG(seed, 1))
		drives := newDrives(t, volatile, volatile, volatile)
		allowed := []map[string]string{{}}
		for cut := range 6 {
			db, err := kvrangedb.OpenDevice(mustArray(t, drives...), nil)
			must(t, err)
			state := contents(t, db)
			if !slices.ContainsFunc(allowed, func(s map[string]string) bool { return maps.Equal(s, state) }) {
				t.Fatalf("seed %d, cut %d: the store is in none of the %d states since the last Sync", seed, cut, len(allowed))
			}
			allowed = []map[string]string{maps.Clone(state)}
			for step := range 20 + random.IntN(60) {
				var batch kvrangedb.Batch
				for range 1 + random.IntN(3) {
					key := fmt.Sprint("key", random.IntN(100))
					if random.IntN(4) == 0 {
						batch.Delete([]byte(key))
						delete(state, key)
						continue
					}
					state[key] = fmt.Sprintf("%0*d", 1<<random.IntN(14), 1000*cut+step)
					batch.Put([]byte(key), []byte(state[key]))
				}
				must(t, db.Apply(&batch))
				if random.IntN(25) == 0 {
					must(t, db.Sync())
					allowed = nil
				}
				allowed = append(allowed, maps.Clone(state))
			}
			for i, d := range drives {
				share := random.IntN(5)
				drives[i] = d.CutPower(func() bool { return random.IntN(4) < share })
			}
			_ = db.Close() // it fails, with no power
		}
	}
}
