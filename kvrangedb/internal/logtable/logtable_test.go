package logtable_test

import (
	"bytes"
	"math"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
)

func TestATableEndsWhereAPackEnds(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.Put("packed", "x")
	r.Put("direct", parttest.Value(0, parttest.PackSize))
	r.Delete("gone")
	table := r.States.Current().Tables[0]
	parttest.Equal(t, "end while active", table.LogEnd(), math.MaxUint64)
	r.Commits.Rotate()
	r.Put("next", "x")
	parttest.Equal(t, "end", table.LogEnd(), 1)
	parttest.Equal(t, "end of the log", r.Commits.LogEnd(), 2)
	parttest.Equal(t, "packs covered", table.Coverage().Stretches[0].Extent, record.Extent{First: r.Origin.First(record.Log), Count: 1})
	parttest.Equal(t, "last ticket", table.Coverage().LastTicket, 1)
	parttest.Equal(t, "deletes", table.Deletes(), 1)
	parttest.Equal(t, "recovered", table.IsRecovered(), false)
}

func TestReplayMakesTheTableThatTheCommitsMade(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	large := parttest.Value(0, parttest.PackSize)
	r.Put("packed", "x")
	r.Put("direct", large)
	r.Put("stale", large)
	r.Put("stale", large)
	r.Delete("deleted")
	r.Must(r.Commits.Sync())
	made := r.States.Current().Tables[0]
	replayed := parttest.Start(t, r.CutPower(false)).States.Current().Tables[1]
	for key, flags := range map[string]index.Flags{"packed": 0, "direct": index.Direct, "stale": index.Stale, "deleted": index.Deleted} {
		var want, got index.Entry
		hash := memtable.Hash([]byte(key))
		found := made.Snapshot().Get(hash, []byte(key), &want) && replayed.Snapshot().Get(hash, []byte(key), &got)
		if !found || got.Flags&^index.Reference != flags || want.Flags != got.Flags || !bytes.Equal(got.Payload, want.Payload) {
			t.Errorf("%s was %+v, and is %+v", key, want, got)
		}
	}
	parttest.Equal(t, "bytes at home", replayed.HomeBytes(), made.HomeBytes())
	parttest.Equal(t, "operations of the closed log", replayed.Coverage().Closed.Ops, 5)
	parttest.Equal(t, "recovered", replayed.IsRecovered(), true)
}

func TestRoomForCoversTheLongestEntry(t *testing.T) {
	const most32, most64 = math.MaxUint32, math.MaxUint64
	far := pack.Pointer{ID: record.ID{Kind: record.Log, Store: record.MaxStore, Epoch: most32, Number: most64}, Offset: most32, Length: most32}
	ops := []commitlog.Op{
		{Op: pack.PutAway, Key: []byte("a"), Extra: make([]byte, logtable.MaxTagSize), At: far},
		{Op: pack.DeleteRange, Key: []byte("b"), Extra: bytes.Repeat([]byte("c"), 1000)},
	}
	table := logtable.New(memtable.New(1<<16, len(ops)))
	empty := table.Used()
	table.Replay(ops)
	if used := table.Used() - empty; used == 0 || used > logtable.RoomForAll(ops) {
		t.Errorf("they took %d bytes, of %d", used, logtable.RoomForAll(ops))
	}
}
