package lsmindex

import (
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/unwind"
)

func TestAVisitThatNeverReturnsHoldsNoVersion(t *testing.T) {
	unwind.Each(t, func(t *testing.T, leave func()) {
		f := newFixture(t, 1, simkv.Config{})
		f.commit(3, 0)
		visit := func(_, _ []byte) bool {
			leave()
			return true
		}
		unwind.Must(t, func() { _ = f.index.Ascend(nil, nil, visit) })
		unwind.Must(t, func() { _ = f.index.Descend(nil, nil, visit) })
		if scans := f.index.current.scans.Load(); scans != 0 {
			t.Errorf("%d scans count as open", scans)
		}
		f.commit(3, 0)
		f.verify()
	})
}
