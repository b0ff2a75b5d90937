package tablefs

import (
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/unwind"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestAProgressThatNeverReturnsLeavesTheStoreUnclaimed(t *testing.T) {
	unwind.Each(t, func(t *testing.T, leave func()) {
		db, err := kvrangedb.Open("mem:", nil)
		must(t, err)
		defer db.Close()
		fsys, err := OpenDB(db, nil)
		must(t, err)
		must(t, fsys.Close())
		unwind.Must(t, func() { _, _ = Check(t.Context(), db, &CheckOptions{Progress: func(_, _ int64) { leave() }}) })
		requireSound(t, db)
	})
}
