package query_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

func openScan(r *parttest.Rig, from query.Source, opts query.ScanOptions) *query.Scan {
	s, err := query.OpenScan(from, opts)
	r.Must(err)
	return s
}

// list returns what a scan finds, as "key=value" with spaces between.
func list(r *parttest.Rig, from query.Source, opts query.ScanOptions, dir index.Direction) string {
	s := openScan(r, from, opts)
	defer s.Close()
	var found []string
	for at := s.Seek(nil, dir); at != nil; at = s.Step() {
		e, value, err := s.Value(at)
		r.Must(err)
		found = append(found, string(e.Key)+"="+string(value))
	}
	r.Must(s.Err())
	return strings.Join(found, " ")
}

func TestTheFirstSourceThatKnowsAKeyDecides(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	for _, key := range []string{"a", "b", "c", "d", "e", "f"} {
		r.Put(key, "index")
	}
	r.Flush()
	r.Put("b", "immutable")
	r.Put("c", "immutable")
	r.Delete("e")
	r.Commits.Rotate()
	r.Put("c", "active")
	r.Put("d", "active")

	var own query.OwnWrites
	var b commit.Batch
	b.Put([]byte("d"), []byte("own"), nil, homes.Auto)
	b.Delete([]byte("f"))
	for e := b.Entries().Walk(); e.Next(); {
		own.Add(&e.Entry)
	}
	var tx query.Snapshot
	r.Must(tx.Open(r.Queries, &own))
	defer tx.Close()
	r.Put("a", "too late")

	parttest.Equal(t, "forward", list(r, &tx, query.ScanOptions{}, index.Forward), "a=index b=immutable c=active d=own")
	bounded := query.ScanOptions{Bounds: index.Range{Start: []byte("b"), End: []byte("d")}}
	parttest.Equal(t, "backward", list(r, &tx, bounded, index.Backward), "c=active b=immutable")
	found, err := query.GetMany(&tx, bytes.Fields([]byte("a b c d e f g")))
	r.Must(err)
	parttest.Equal(t, "GetMany", string(bytes.Join(found, []byte(","))), "index,immutable,active,own,,,")
}

func TestAPrefixMayEndInTheGreatestByte(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	for _, key := range []string{"a", "a\xff", "a\xff\xff", "b", "\xff"} {
		r.Put(key, "")
	}
	for prefix, want := range map[string]string{"a\xff": "a\xff= a\xff\xff=", "\xff": "\xff=", "c": ""} {
		parttest.Equal(t, "keys", list(r, r.Queries, query.ScanOptions{Prefix: []byte(prefix)}, index.Forward), want)
	}
}

func TestAScanReadsAheadByItsHintAndOnlyWhenAsked(t *testing.T) {
	for _, c := range []struct {
		opts       query.ScanOptions
		asks       bool
		wantsReads uint64
	}{
		{query.ScanOptions{Length: 10}, false, 0},
		{query.ScanOptions{Length: 10}, true, 10},
		{query.ScanOptions{Length: 10, KeysOnly: true}, true, 1},
		{query.ScanOptions{}, true, 1},
	} {
		r := parttest.Start(t, parttest.Options{})
		r.PutAll(20, parttest.PackSize)
		s := openScan(r, r.Queries, c.opts)
		first := s.Seek(nil, index.Forward)
		if c.asks {
			_, _, err := s.Value(first)
			r.Must(err)
		}
		s.Close()
		parttest.Equal(t, fmt.Sprintf("reads of %+v", c), r.Queries.Counts().Values.Reads, c.wantsReads)
	}
}

func TestAScanReportsItsTombstones(t *testing.T) {
	r, skipped := parttest.Start(t, parttest.Options{}), 0
	r.Skipped = func(steps int) { skipped += steps }
	for i := range 7 {
		r.Delete(parttest.Key(i))
	}
	parttest.Equal(t, "keys", list(r, r.Queries, query.ScanOptions{}, index.Forward), "")
	parttest.Equal(t, "steps", skipped, 7)
}

func TestEveryCallGivesUpItsPin(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.Put("key", "value")
	snapshot := r.Snapshot()
	scan := openScan(r, snapshot, query.ScanOptions{})
	snapshot.Close()
	_, err := query.Get(snapshot, []byte("key"))
	r.MustFail(err, device.ErrClosed)
	r.Has("absent", parttest.Absent)
	r.Flush()
	parttest.Equal(t, "states pinned by a scan that outlives its snapshot", len(r.States.OldReaders()), 1)
	scan.Close()
	parttest.Equal(t, "states pinned at the end", len(r.States.OldReaders()), 0)
}

func TestOnlyAMissingRecordIsExplained(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.PutAll(2, parttest.PackSize)
	r.Garble(r.Values.HomeID([]byte(parttest.Key(0))))
	r.Must(r.Drive.Delete(r.Values.HomeID([]byte(parttest.Key(1))).Key()))
	engine := query.New(query.Config{
		States: r.States, Values: r.Values, ExplainMissing: func(*readstate.State, error) error { return storeerr.ErrStale },
	})
	for i, want := range []error{device.ErrCorrupt, storeerr.ErrStale} {
		_, err := query.Get(engine, []byte(parttest.Key(i)))
		r.MustFail(err, want)
	}
}
