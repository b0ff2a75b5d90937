package values_test

import (
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

const keys, small = 200, 16

// fetch reads the values of entries in one run.
func fetch(r *parttest.Rig, opts values.Options, entries ...*index.Entry) *values.Fetcher {
	f := new(values.Fetcher)
	f.Open(r.Values, r.States.Current(), opts)
	for _, e := range entries {
		f.Add(e)
	}
	f.Run()
	return f
}

func withSmallValues(t *testing.T, cacheSize int64) *parttest.Rig {
	r := parttest.Start(t, parttest.Options{})
	r.PutAll(keys, small)
	r.Flush()
	r.Values.Cache = values.NewCache(values.CacheConfig{Size: cacheSize, PackSize: parttest.PackSize})
	t.Cleanup(r.Values.Cache.Close)
	return r
}

func TestARunReadsEachRecordOnce(t *testing.T) {
	r := withSmallValues(t, 0)
	var entries []*index.Entry
	for i := range keys {
		entries = append(entries, r.Entry(parttest.Key(i)))
	}
	f := fetch(r, values.Options{}, entries...)
	for i := range keys {
		parttest.Equal(t, "value", string(f.Value(i).Entry.Value), parttest.Value(i, small))
	}
	parttest.Equal(t, "reads", int(f.Close().Reads), r.Records(record.Log))
}

func TestAValueInManyRecordsIsJoined(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	value, room := parttest.Value(0, 5000), make([]byte, 5000)
	r.Put("key", value)
	r.Has("key", value)
	r.Flush()
	r.Has("key", value)
	v := fetch(r, values.Options{Room: room}, r.Entry("key")).Value(0)
	if v.Err != nil || !v.InRoom() || string(room) != value {
		t.Errorf("in the caller's room: %v, with %v", v.InRoom(), v.Err)
	}
}

func TestOnlyTheValueThatWasAskedForIsHandedOut(t *testing.T) {
	r := withSmallValues(t, 1<<20)
	impostor := r.Entry(parttest.Key(0))
	impostor.Key = []byte(parttest.Key(1))
	r.MustFail(fetch(r, values.Options{}, impostor).Value(0).Err, device.ErrCorrupt)
	r.Has(parttest.Key(0), parttest.Value(0, small)) // which caches it
	r.MustFail(fetch(r, values.Options{}, impostor).Value(0).Err, device.ErrCorrupt)
	r.States.Close()
	r.MustFail(fetch(r, values.Options{}, r.Entry(parttest.Key(0))).Value(0).Err, device.ErrClosed)
}

func TestAPackThatWasGarbledOnItsWayIsNotKept(t *testing.T) {
	r := withSmallValues(t, 1<<20)
	last := r.Entry(parttest.Key(keys - 1))
	r.Garble(values.Locate(last).ID)
	r.MustFail(fetch(r, values.Options{}, last).Value(0).Err, device.ErrCorrupt)
	r.Garble(values.Locate(last).ID) // which puts it right
	r.Has(parttest.Key(keys-1), parttest.Value(keys-1, small))
}

func TestNeighboursInAPackCostOneRead(t *testing.T) {
	r := withSmallValues(t, 1<<20)
	r.HasAll(keys, small)
	parttest.Equal(t, "reads", int(r.Queries.Counts().Values.Reads), r.Records(record.Log))
	uncached := fetch(r, values.Options{Uncached: true}, r.Entry(parttest.Key(0))).Close()
	parttest.Equal(t, "work past the cache", uncached, values.Counts{Reads: 1})
}

func TestWholePacksKeepToTheirShareOfTheCache(t *testing.T) {
	const size = 16 << 10
	r := withSmallValues(t, size)
	var most int64
	for i := range keys {
		r.Has(parttest.Key(i), parttest.Value(i, small))
		most = max(most, r.Values.Cache.PackBytes())
	}
	if most > size/8 || most < size/16 {
		t.Errorf("packs took up to %d bytes of %d, want nearly an eighth", most, size)
	}
	parttest.Equal(t, "room for single values", r.Values.Cache.ValueCapacity(), size-size/8)
}

func TestThePacksOfLargerValuesAreNotKept(t *testing.T) {
	r := withSmallValues(t, 1<<20)
	r.PutAll(10, parttest.PackSize/4)
	r.Flush()
	r.HasAll(10, parttest.PackSize/4)
	parttest.Equal(t, "bytes of whole packs", r.Values.Cache.PackBytes(), 0)
}

func TestAHomeAnswersAGuessOnlyOnceTheIndexHasItsCommit(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	answers := func(key string) bool {
		f := fetch(r, values.Options{})
		f.AddHome([]byte(key))
		f.Run()
		return f.Value(0).Err == nil
	}
	r.Put("key", parttest.Value(0, parttest.PackSize))
	parttest.Equal(t, "before the flush", answers("key"), false)
	r.Flush()
	parttest.Equal(t, "after it", answers("key"), true)
	parttest.Equal(t, "for an absent key", answers("absent"), false)
}
