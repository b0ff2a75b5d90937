package check_test

import (
	"context"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

const keys, size = 300, 40

func filled(t *testing.T) *parttest.Rig {
	r := parttest.Start(t, parttest.Options{})
	r.PutAll(keys, size)
	r.Put("z-direct", parttest.Value(0, parttest.PackSize))
	r.Fold()
	return r
}

func run(ctx context.Context, r *parttest.Rig, progress check.Progress) (*check.Report, error) {
	return check.Run(ctx, check.Config{
		Device: r.Drive, Store: r.Origin.Store, Objects: r.Objects, Index: r.Index, Catalog: r.Catalog, States: r.States,
		Queries: r.Queries, ScrubDictionaries: r.Values.Compressor.Scrub,
	}, progress)
}

func expect(r *parttest.Rig, readable int64, faults int) []check.Damage {
	r.T.Helper()
	report, err := run(r.T.Context(), r, nil)
	r.Must(err)
	if report.Keys != readable || len(report.Damage) != faults {
		r.T.Fatalf("got %+v, want %d keys and %d faults", report, readable, faults)
	}
	return report.Damage
}

func TestDamageIsAFindingAndTheCacheDoesNotHideIt(t *testing.T) {
	r := filled(t)
	r.Values.Cache = values.NewCache(values.CacheConfig{Size: 1 << 20, PackSize: parttest.PackSize})
	defer r.Values.Cache.Close()
	r.Has("z-direct", parttest.Value(0, parttest.PackSize))
	expect(r, keys+1, 0)
	r.Garble(r.Values.HomeID([]byte("z-direct")))
	damage := expect(r, keys, 1)[0]
	parttest.Equal(t, "key", string(damage.Key), "z-direct")
	r.MustFail(damage.Err, device.ErrCorrupt)
}

func TestTheLedgerIsHeldToTheIndex(t *testing.T) {
	for _, key := range []string{parttest.Key(0), "z-direct"} {
		r := filled(t)
		r.Inside(func() error {
			return r.Catalog.Apply(func(c *catalog.Change) error {
				c.CountAdded(r.Entry(key))
				return nil
			})
		})
		expect(r, keys+1, 1)
	}
}

func TestACheckSeesOneMomentWhileWritesGoOn(t *testing.T) {
	r := filled(t)
	report, err := run(t.Context(), r, func(_, _ int64) {
		r.Must(r.Commit(nil, func(b *commit.Batch) { b.DeleteRange(nil, nil) }))
		r.Fold()
	})
	if err != nil || report.Keys != keys+1 || len(report.Damage) > 0 {
		t.Errorf("got %+v, %v", report, err)
	}
	expect(r, 0, 0)
}

func TestWhatKeepsACheckFromFinishingIsAnError(t *testing.T) {
	r := filled(t)
	ctx, cancel := context.WithCancel(t.Context())
	_, err := run(ctx, r, func(_, _ int64) { cancel() })
	r.MustFail(err, context.Canceled)
	_, err = run(t.Context(), r, func(_, _ int64) { r.States.Close() })
	r.MustFail(err, device.ErrClosed)
}
