package homes_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
)

var first, second = parttest.Value(1, parttest.PackSize), parttest.Value(2, parttest.PackSize)

func writeBack(r *parttest.Rig) {
	r.Inside(func() error {
		_, err := r.WriteBack.Step(homes.AnyStale)
		return err
	})
}

// atHome returns the value in key's home.
func atHome(r *parttest.Rig, key string) string {
	e, _, err := r.Values.ReadHome(r.Values.HomeID([]byte(key)))
	if errors.Is(err, device.ErrNotFound) {
		return parttest.Absent
	}
	r.Must(err)
	return string(e.Value)
}

func expect(r *parttest.Rig, flags index.Flags, home, value string) {
	r.T.Helper()
	parttest.Equal(r.T, "flags", r.Entry("key").Flags&^index.Reference, flags)
	if atHome(r, "key") != home {
		r.T.Fatalf("the home has %.20q, want %.20q", atHome(r, "key"), home)
	}
	r.Has("key", value)
}

func withAHome(t *testing.T) *parttest.Rig {
	r := parttest.Start(t, parttest.Options{})
	r.Put("key", first)
	r.Fold()
	expect(r, index.Direct, first, first)
	return r
}

func TestWhichValuesGetAHome(t *testing.T) {
	for _, c := range []struct {
		placement homes.Placement
		size      int
		shared    bool
		homes     int
	}{
		{homes.Auto, parttest.PackSize / 2, false, 0},
		{homes.Auto, parttest.PackSize/2 + 1, false, 1},
		{homes.Hot, 0, false, 1},
		{homes.Hot, 5000, false, 0},
		{homes.Hot, parttest.PackSize, true, 0},
		{homes.Cold, parttest.PackSize, false, 0},
	} {
		r, value := parttest.Start(t, parttest.Options{Shared: c.shared}), parttest.Value(0, c.size)
		r.Must(r.Commit(nil, func(b *commit.Batch) { b.Put([]byte("key"), []byte(value), nil, c.placement) }))
		parttest.Equal(t, fmt.Sprintf("homes for %+v", c), r.Records(record.Home), c.homes)
		r.Has("key", value)
	}
}

func TestOnlyWriteBackChangesAHome(t *testing.T) {
	r := withAHome(t)
	r.Put("key", second)
	r.Fold()
	expect(r, index.Stale, first, second)
	writeBack(r)
	expect(r, index.Direct, second, second)

	r.Put("key", "packed")
	r.Fold()
	expect(r, index.Stale, second, "packed")
	writeBack(r)
	expect(r, 0, parttest.Absent, "packed")
	parttest.Equal(t, "homes put right", r.WriteBack.Count(), 2)
}

func TestAHomeThatCannotBeCreatedIsLeftToWriteBack(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	heal := r.FailWrites(record.Home, parttest.ErrInjected)
	r.Put("key", first)
	heal()
	r.Fold()
	expect(r, index.Stale, parttest.Absent, first)
	writeBack(r)
	expect(r, index.Direct, first, first)
}

func TestWriteBackSparesAHomeThatAReaderNeeds(t *testing.T) {
	r := withAHome(t)
	snapshot := r.Snapshot()
	r.Delete("key")
	r.Fold()
	writeBack(r)
	expect(r, index.Deleted|index.Stale, first, parttest.Absent)
	r.HasIn(snapshot, "key", first)
	snapshot.Close()
	writeBack(r)
	parttest.Equal(t, "homes", r.Records(record.Home), 0)
}

func TestWriteBackSparesTheHomeOfANewerCommit(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	heal := r.FailWrites(record.Home, parttest.ErrInjected)
	r.Put("key", first)
	heal()
	r.Fold()
	r.Put("key", second)
	writeBack(r)
	expect(r, index.Stale, second, second)
}

func TestOnATightDeviceAValueStaysPacked(t *testing.T) {
	r := withAHome(t)
	r.Put("key", second)
	r.Fold()
	r.Tight = true
	writeBack(r)
	expect(r, 0, parttest.Absent, second)
}
