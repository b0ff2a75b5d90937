package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// No one damaged record stops an open, or costs more than the values in it.

// valueRecords returns, for each key, the records that hold its value.
func (f *fixture) valueRecords() map[string][]record.ID {
	f.t.Helper()
	holders := map[string][]record.ID{}
	for key := range f.want {
		f.on(func(op simkv.Op, id record.ID) bool {
			if id.Kind == record.Log || id.Kind == record.Cold || id.Kind == record.Home {
				holders[key] = append(holders[key], id)
			}
			return false
		}, nil)
		f.must(f.want.agrees(f.DB, []byte(key)))
	}
	f.drive.SetHook(nil)
	return holders
}

// losesOnly opens a damaged store for writing. It returns an error unless only keys that mayLose allows are lost,
// the checker names just those and heals the rest, and the store is sound once they are overwritten or deleted.
func (f *fixture) losesOnly(mayLose func(key string) bool) (lost int, err error) {
	if err := f.tryStart(); err != nil {
		return 0, fmt.Errorf("open: %w", err)
	}
	var unreadable []string
	for _, key := range slices.Sorted(maps.Keys(f.known)) {
		if err := f.want.agrees(f.DB, []byte(key)); storeerr.IsDamage(err) && mayLose(key) {
			unreadable = append(unreadable, key)
		} else if err != nil {
			return 0, fmt.Errorf("key %q: %w", key, err)
		}
	}
	for pass := range 2 {
		report, err := f.Check(context.Background(), nil)
		if err != nil {
			return 0, err
		}
		var named []string
		for _, d := range report.Damage {
			named = append(named, string(d.Key))
		}
		if !slices.Equal(named, unreadable) || pass > 0 && report.Repaired > 0 {
			return 0, fmt.Errorf("%q are lost, and check %d repairs %d and finds %v", unreadable, pass+1, report.Repaired, report.Damage)
		}
	}
	for i, key := range unreadable {
		if i%2 == 0 {
			f.set(key, 30, Auto)
		} else {
			f.unset(key)
		}
	}
	if err := errors.Join(f.compactNow(), f.Close(), f.tryStart()); err != nil {
		return 0, fmt.Errorf("compacting and reopening: %w", err)
	}
	return len(unreadable), errors.Join(f.holds(f.DB, f.want), f.sound())
}

func TestDamageToEachRecord(t *testing.T) {
	t.Parallel()
	for name, shared := range map[string]bool{"unshared": false, "shared": true} {
		t.Run(name, func(t *testing.T) {
			f := startSmallStore(t, shared)
			holders := f.valueRecords()
			f.must(f.Close())
			records, lost := f.image(), map[record.Kind]int{}
			eachDamage(records, func(id record.ID, how string, damaged image) {
				if how == "swapped" {
					return // that is two records, which may be each other's copies
				}
				g := f.twin(damaged)
				defer g.discard()
				n, err := g.losesOnly(func(key string) bool { return slices.Contains(holders[key], id) })
				if lost[id.Kind] += n; err != nil {
					t.Errorf("%v %s: %v", id, how, err)
				}
			})
			t.Logf("%d records; keys lost by kind: %v", len(records), lost)
			for _, kind := range []record.Kind{record.Super, record.Hint, record.Manifest, record.Object} {
				if _, tried := lost[kind.Copy()]; !tried {
					t.Errorf("the store has no %v", kind.Copy())
				}
			}
			if lost[record.Log] == 0 || lost[record.Cold] == 0 || !shared && lost[record.Home] == 0 {
				t.Error("some kind of value was never lost, so the store has none of it")
			}
		})
	}
}

func TestAReadRepairsWhatItMeets(t *testing.T) {
	var log bytes.Buffer
	f := startManual(t, simkv.Config{}, Options{IndexCacheSize: -1, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	f.setAll(5000, 10, Cold)
	f.compact()
	var block record.ID
	f.on(func(_ simkv.Op, id record.ID) bool {
		if id.Kind == record.Object {
			block = id
		}
		return false
	}, nil)
	key := []byte(numberedKey(2500))
	f.must(f.want.agrees(f.DB, key))
	f.drive.SetHook(nil)
	sound := f.image()[block]
	f.must(f.drive.Damage(block.Key(), func(b []byte) []byte { return make([]byte, len(b)) }))

	f.must(f.want.agrees(f.DB, key))
	if n := f.Stats().Maintenance.Repaired; n != 1 || !bytes.Equal(f.image()[block], sound) || !strings.Contains(log.String(), block.String()) {
		t.Errorf("%d repairs, and the log says %q", n, &log)
	}
}

func TestCopiesGoToAnotherMemberOfAnArray(t *testing.T) {
	var drives []*simkv.Device
	var members []device.Device
	for range 2 {
		f := blankFixture(t, simkv.Config{}, Options{})
		drives, members = append(drives, f.drive), append(members, f.drive)
	}
	f := blankManual(t, simkv.Config{}, Options{MemtableSize: 4 << 10})
	dev, err := array.New(members, device.OpenOrCreate)
	f.must(err)
	f.through = func(device.Device) device.Device { return dev }
	f.start()
	f.setAll(2000, 10, Cold)
	f.restart()
	f.verify()
	member := map[record.ID]int{}
	for i, drive := range drives {
		for _, key := range drive.Keys() {
			id, _ := record.ParseKey(key)
			member[id] = i
		}
	}
	pairs := 0
	for id, at := range member {
		if other, ok := member[id.Copy()]; ok && !id.Kind.IsCopy() {
			if pairs++; other == at {
				t.Errorf("both copies of %v are on member %d", id, at)
			}
		}
	}
	if pairs < 10 {
		t.Errorf("only %d records have copies", pairs)
	}
}
