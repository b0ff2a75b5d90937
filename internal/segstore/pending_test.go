package segstore

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

const splitKeys = 1500

// splitImage returns a closed store whose checkpoint has more than the least shards.
func splitImage(t *testing.T) (image, contents) {
	s := openWith(t, t.TempDir(), Options{}, small())
	want := contents{}.fill(t, s, 0, splitKeys, 20).fill(t, s, 0, 100, 30)
	for i := 0; i < splitKeys; i += 9 {
		want.remove(t, s, i)
	}
	must(t, s.Close())
	return imageOf(t, s.dir.name), want
}

func loadedShards(s *Store) int { return len(s.table.shards) - int(s.pending.left.Load()) }

func TestOpenLoadsOnlyTheShardsThatAreWanted(t *testing.T) {
	files, want := splitImage(t)
	s := openWith(t, files.restore(t), Options{}, small())
	if len(s.table.shards) <= leastShards || loadedShards(s) != 0 || s.space.records != int64(len(want)) {
		t.Fatalf("%d of %d shards are loaded, and %d records counted", loadedShards(s), len(s.table.shards), s.space.records)
	}
	_, err := s.Retrieve(keyOf(1), nil)
	must(t, err)
	want.fill(t, s, 2, 3, 5).remove(t, s, 4)
	reopened := openWith(t, killed(t, s).restore(t), Options{}, small())
	if loadedShards(s) > 3 || loadedShards(reopened) > 2 {
		t.Errorf("three keys loaded %d shards, and replaying two %d", loadedShards(s), loadedShards(reopened))
	}
	want.check(t, reopened)
	if reopened.pending.file != nil {
		t.Error("the checkpoint stays open with no shard pending")
	}
}

func TestCheckpointJoinsTheShardsOfAStoreThatShrank(t *testing.T) {
	files, want := splitImage(t)
	s := openWith(t, files.restore(t), Options{}, small())
	for i := 50; i < splitKeys; i++ {
		want.remove(t, s, i)
	}
	must(t, s.Close())
	s = openWith(t, s.dir.name, Options{}, small())
	if want.check(t, s); len(s.table.shards) != leastShards {
		t.Errorf("it has %d shards", len(s.table.shards))
	}
}

func TestUsageFollowsTheChargesOfEachOpening(t *testing.T) {
	files, want := splitImage(t)
	for _, opts := range []Options{{}, {RecordOverhead: 12}, {RecordOverhead: 12, MinCharge: 35}} {
		var used int64
		for key, value := range want {
			used += int64(opts.RecordOverhead + max(len(key)+len(value), opts.MinCharge))
		}
		if got, _ := openWith(t, files.restore(t), opts, small()).Usage(); got.Used != used {
			t.Errorf("with %+v, %d bytes are used, and not %d", opts, got.Used, used)
		}
	}
}

// spoilEntries zeroes most of a checkpoint, but not its summary.
func spoilEntries(t *testing.T, dir string) {
	f, err := os.OpenFile(filepath.Join(dir, checkpointName), os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteAt(make([]byte, splitKeys/2*checkpointEntrySize), 1000)
	must(t, err)
	must(t, f.Close())
}

func TestCheckpointDamageThatShowsLateCostsNothing(t *testing.T) {
	files, want := splitImage(t)
	s := openWith(t, files.restore(t), Options{}, small())
	want.fill(t, s, 1, 40, 2000).remove(t, s, 41) // these change shards, and segments, before the damage shows
	spoilEntries(t, s.dir.name)
	atOpen := killed(t, s).restore(t)
	var readers sync.WaitGroup
	for range 3 {
		readers.Go(func() {
			for key, value := range want {
				if got, err := s.Retrieve([]byte(key), nil); err != nil || string(got) != value {
					t.Errorf("%s reads %.20q, %v", key, got, err)
				}
			}
		})
	}
	added := contents{}.fill(t, s, splitKeys, splitKeys+100, 10)
	readers.Wait()
	if !s.checkpointDamaged.Load() {
		t.Fatal("the damage went unnoticed")
	}
	want.check(t, openWith(t, atOpen, readOnly, small())) // its replay meets the damage
	maps.Copy(want, added)
	want.check(t, s)
	must(t, s.Close())
	s = openWith(t, s.dir.name, Options{}, small())
	if want.check(t, s); s.checkpointDamaged.Load() {
		t.Error("the checkpoint was not replaced")
	}
}

func TestKeysFailIfNeitherCheckpointNorLogHasThem(t *testing.T) {
	files, want := splitImage(t)
	files[segmentName(1)] = bytes.Repeat([]byte{7}, len(files[segmentName(1)]))
	dir := files.restore(t)
	spoilEntries(t, dir)
	s := openWith(t, dir, Options{}, small())
	for key, value := range want {
		if got, err := s.Retrieve([]byte(key), nil); err != nil || string(got) != value {
			wantError(t, err, device.ErrCorrupt)
		}
	}
	wantMention(t, s.List(nil, func([]byte) error { return nil }), "salvage")
	wantError(t, s.Reclaim(nil), device.ErrCorrupt)
}
