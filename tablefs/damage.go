package tablefs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Touched is the files that one fault of the store concerns. For a range of keys, it is those that it may concern.
type Touched struct {
	// Paths are as in a [Problem]. A directory's means its attributes, or some of its entries.
	Paths []string
	// More counts the paths after the first 100.
	More int
}

// DamagedPaths returns the files that each fault of a [kvrangedb.Report] touches. A store that holds no file system has
// none. It reads the names in the index and no contents, and the file system may be open meanwhile.
func DamagedPaths(ctx context.Context, db *kvrangedb.DB, damage []kvrangedb.Damage) ([]Touched, error) {
	var keys []fscore.Keys
	var places []int
	for i, d := range damage {
		switch {
		case d.Key != nil:
			keys, places = append(keys, fscore.Keys{Start: d.Key, End: append(slices.Clip(d.Key), 0)}), append(places, i)
		case d.Range != nil:
			keys, places = append(keys, fscore.Keys(*d.Range)), append(places, i)
		}
	}
	touched := make([]Touched, len(damage))
	if len(keys) == 0 {
		return touched, nil
	}
	_ = db.Sync() // brings in the latest names of an open file system, if it can
	holds, err := fsstore.Holds(db)
	if errors.Is(err, kvrangedb.ErrCorrupt) || err == nil && !holds {
		return touched, nil
	}
	var found []fscore.Touched
	if err == nil {
		found, err = fscore.FindTouched(ctx, kvdb.New(db), keys)
	}
	if err != nil {
		return nil, fmt.Errorf("tablefs: %w", err)
	}
	for i, t := range found {
		touched[places[i]] = Touched(t)
	}
	return touched, nil
}
