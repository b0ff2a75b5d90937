package rediskv_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/kvrangedb/kvr/kvrangedb"
)

const (
	benchBatch = 1000
	benchScan  = 100
)

// ordered is an ordered map on a Redis server.
type ordered interface {
	put(keys []string, value []byte) error
	get(key string) error
	// scan reads up to benchScan entries, and returns how many there were.
	scan(from string, withValues bool) (int, error)
}

// sortedSet is Redis's own way: a string for each value, and a sorted set of the keys.
type sortedSet struct{ *redis.Client }

func (z sortedSet) put(keys []string, value []byte) error {
	ctx := context.Background()
	pairs, members := make([]any, 0, 2*len(keys)), make([]redis.Z, len(keys))
	for i, key := range keys {
		pairs, members[i] = append(pairs, key, value), redis.Z{Member: key}
	}
	_, err := z.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		tx.MSet(ctx, pairs...)
		tx.ZAdd(ctx, "keys", members...)
		return nil
	})
	return err
}

func (z sortedSet) get(key string) error { return z.Get(context.Background(), key).Err() }

func (z sortedSet) scan(from string, withValues bool) (int, error) {
	ctx := context.Background()
	keys, err := z.ZRangeArgs(ctx, redis.ZRangeArgs{Key: "keys", Start: "[" + from, Stop: "+", ByLex: true, Count: benchScan}).Result()
	if err == nil && withValues {
		err = z.MGet(ctx, keys...).Err()
	}
	return len(keys), err
}

type store struct{ *kvrangedb.DB }

func (s store) put(keys []string, value []byte) error {
	var b kvrangedb.Batch
	for _, key := range keys {
		b.Put([]byte(key), value)
	}
	return errors.Join(s.Apply(&b), s.Sync())
}

func (s store) get(key string) error {
	_, err := s.Get([]byte(key))
	return err
}

func (s store) scan(from string, withValues bool) (n int, err error) {
	it, err := s.NewIter(&kvrangedb.IterOptions{ScanLength: benchScan, KeysOnly: !withValues})
	if err != nil {
		return 0, err
	}
	for ok := it.Seek([]byte(from)); ok && err == nil; ok = n < benchScan && it.Next() {
		if n++; withValues {
			_, err = it.Value()
		}
	}
	return n, errors.Join(err, it.Close())
}

// BenchmarkBesideSortedSet gives each side a server of its own. They take turns, so that a busy machine slows both.
func BenchmarkBesideSortedSet(b *testing.B) {
	for _, c := range []struct{ keys, valueSize int }{{200_000, 100}, {50_000, 1000}} {
		b.Run(fmt.Sprintf("%dx%dB", c.keys, c.valueSize), func(b *testing.B) {
			for b.Loop() {
				compare(b, c.keys, c.valueSize)
			}
		})
	}
}

func compare(b *testing.B, count, valueSize int) {
	ours, theirs := startServer(b), startServer(b)
	emptyOurs, emptyTheirs := ours.Number("used_memory"), theirs.Number("used_memory")
	db, client := openStore(b, ours.Location(), kvrangedb.Options{ValueCacheSize: -1}), theirs.Client()
	defer client.Close()
	random := rand.NewChaCha8([32]byte{})
	keys, value := make([]string, count), make([]byte, valueSize)
	for i := range keys {
		keys[i] = fmt.Sprintf("%x", binary.BigEndian.AppendUint64(nil, random.Uint64()))
	}
	_, _ = random.Read(value) // it never fails

	report := func(what, unit string, ours, theirs float64) {
		b.Logf("%-28s %8.1f %s, sorted set %8.1f, ratio %.2f", what, ours, unit, theirs, ours/theirs)
	}
	// The median is reported, or for a load the mean, which has its maintenance in it.
	race := func(what string, rounds int, do func(side ordered, round int) error) {
		var times [2][]time.Duration
		var totals [2]time.Duration
		for round := range rounds {
			for i, side := range []ordered{store{db}, sortedSet{client}} {
				start := time.Now()
				must(b, do(side, round))
				took := time.Since(start)
				times[i], totals[i] = append(times[i], took), totals[i]+took
			}
		}
		if what == "load" {
			report(what, "µs/key", totals[0].Seconds()*1e6/float64(count), totals[1].Seconds()*1e6/float64(count))
			return
		}
		median := func(i int) float64 { return slices.Sorted(slices.Values(times[i]))[rounds/2].Seconds() * 1e6 }
		report(what, "µs", median(0), median(1))
	}
	scan := func(withValues bool) func(ordered, int) error {
		return func(side ordered, round int) error {
			n, err := side.scan(keys[round], withValues)
			if err == nil && n == 0 {
				err = errors.New("a scan found nothing")
			}
			return err
		}
	}
	memory := func(what string) {
		perKey := func(used int64) float64 { return float64(used) / float64(count) }
		report(what, "B/key", perKey(ours.Number("used_memory")-emptyOurs), perKey(theirs.Number("used_memory")-emptyTheirs))
	}

	race("load", count/benchBatch, func(side ordered, round int) error {
		return side.put(keys[round*benchBatch:][:benchBatch], value)
	})
	memory("server memory")
	race("scan", 300, scan(true))
	must(b, db.Compact(context.Background()))
	memory("server memory, compacted")
	race("scan, compacted", 300, scan(true))
	race("scan of keys, compacted", 300, scan(false))
	race("get, compacted", 2000, func(side ordered, round int) error { return side.get(keys[round*7%count]) })
	stats := db.Stats()
	b.Logf("the client's index: %.1f B/key in memory, %.1f B/key on the server",
		float64(stats.Index.ViewBytes+stats.Index.RangeFilterBytes+stats.Index.TranslationFilterBytes)/float64(count),
		float64(stats.Index.StoredBytes)/float64(count))
	must(b, db.Close())
}
