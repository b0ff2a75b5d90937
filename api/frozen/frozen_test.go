package frozen

import (
	"bytes"
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/flexspace"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestFrozenStores(t *testing.T) {
	paths, err := filepath.Glob("testdata/*/*.tar.gz")
	if err != nil || len(paths) < len(makers) {
		t.Fatalf("the archives are %q (%v)", paths, err)
	}
	for _, path := range paths {
		t.Run(path, func(t *testing.T) {
			t.Parallel()
			f, want := unpack(t, path)
			dir := f.restore(t)
			location := want.in(dir)
			untouched(t, dir, func() { verify(t, location, &want, true) })
			verify(t, location, &want, false)
			touched := change(t, location, &want)
			verify(t, location, &want, true, touched...)
		})
	}
}

// withStore opens a store, calls use, and runs the store's checker.
func withStore(t *testing.T, location, name string, readOnly bool, use func(*kvrangedb.DB)) {
	db, err := kvrangedb.Open(location, &kvrangedb.Options{Name: name, ReadOnly: readOnly, MustExist: true})
	must(t, err)
	defer db.Close()
	use(db)
	if report, err := db.Check(t.Context(), nil); err != nil || len(report.Damage) > 0 {
		t.Errorf("the check of store %q gave %+v, %v", name, report, err)
	}
	must(t, db.Close())
}

func verify(t *testing.T, location string, want *expected, readOnly bool, touched ...string) {
	for _, store := range want.Stores {
		withStore(t, location, store.Name, readOnly || store.Checkpoint, func(db *kvrangedb.DB) {
			verifyRecords(t, db, store)
			if family, err := db.Family(); err != nil || len(family) != len(want.Stores) {
				t.Errorf("the family of store %q is %+v, %v", store.Name, family, err)
			}
		})
	}
	for name, space := range want.Spaces {
		withStore(t, location, "", readOnly, func(db *kvrangedb.DB) { verifySpace(t, db, name, space) })
	}
	if want.Tree != nil {
		withStore(t, location, "", readOnly, func(db *kvrangedb.DB) { verifyTree(t, db, want, touched...) })
	}
}

func verifyRecords(t *testing.T, db *kvrangedb.DB, want expectedStore) {
	it, err := db.NewIter(nil)
	must(t, err)
	defer it.Close()
	wantAt := func(r record) {
		value, err := it.Value()
		if err != nil || !bytes.Equal(it.Key(), r.Key) || !bytes.Equal(it.Tag(), r.Tag) || summarize(value) != r.Value {
			t.Fatalf("store %q: at %.40q with tag %q and %v (%v), want %.40q with %q and %v",
				want.Name, it.Key(), it.Tag(), summarize(value), err, r.Key, r.Tag, r.Value)
		}
	}
	for _, r := range want.Records {
		it.Next()
		wantAt(r)
	}
	if it.Next() {
		t.Errorf("store %q also has %.40q", want.Name, it.Key())
	}
	it.Last()
	for _, r := range slices.Backward(want.Records) {
		wantAt(r)
		it.Prev()
	}
	must(t, it.Err())
	// Gets and bounded scans ask the stored filters.
	for _, r := range want.Records {
		if value, err := db.Get(r.Key); err != nil || summarize(value) != r.Value {
			t.Errorf("store %q: %.40q is %v (%v), want %v", want.Name, r.Key, summarize(value), err, r.Value)
		}
		narrow, err := db.NewIter(&kvrangedb.IterOptions{Prefix: r.Key, KeysOnly: true})
		if must(t, err); !narrow.First() || !bytes.Equal(narrow.Key(), r.Key) {
			t.Errorf("store %q: the prefix %.40q starts at %.40q", want.Name, r.Key, narrow.Key())
		}
		must(t, narrow.Close())
	}
	for _, key := range want.Absent {
		if _, err := db.Get(key); !errors.Is(err, kvrangedb.ErrNotFound) {
			t.Errorf("store %q: the absent key %.40q gave %v", want.Name, key, err)
		}
	}
}

func openSpace(t *testing.T, db *kvrangedb.DB, name string) (space *flexspace.Space, contents []byte) {
	space, err := flexspace.Open(db, name)
	must(t, err)
	size, err := space.Size()
	must(t, err)
	contents = make([]byte, size)
	_, err = space.ReadAt(contents, 0)
	must(t, err)
	return space, contents
}

func verifySpace(t *testing.T, db *kvrangedb.DB, name string, want expectedSpace) {
	space, contents := openSpace(t, db, name)
	allocated, err := space.Allocated()
	report, checkErr := space.Check(t.Context())
	must(t, err, checkErr, space.Close())
	if got := (expectedSpace{summarize(contents), allocated}); got != want || len(report.Problems) > 0 {
		t.Errorf("space %q is %+v with the problems %q, want %+v", name, got, report.Problems, want)
	}
}

// change writes on, to the stores and to want alike, and compacts, which rewrites what the old version stored.
func change(t *testing.T, location string, want *expected) (touched []string) {
	for i := range want.Stores {
		if store := &want.Stores[i]; !store.Checkpoint {
			withStore(t, location, store.Name, false, func(db *kvrangedb.DB) {
				changeRecords(t, db, store)
				must(t, db.Compact(t.Context()))
			})
		}
	}
	for name, was := range want.Spaces {
		withStore(t, location, "", false, func(db *kvrangedb.DB) {
			space, contents := openSpace(t, db, name)
			must(t, space.Insert([]byte("more"), 77), space.Close(), db.Compact(t.Context()))
			want.Spaces[name] = expectedSpace{summarize(slices.Insert(contents, 77, []byte("more")...)), was.Allocated + 4}
		})
	}
	if want.Tree != nil {
		touched = changeTree(t, location, want)
		withStore(t, location, "", false, func(db *kvrangedb.DB) { must(t, db.Compact(t.Context())) })
	}
	return touched
}

func changeRecords(t *testing.T, db *kvrangedb.DB, store *expectedStore) {
	var records []record
	put := func(key []byte) {
		value := filling(len(records), len(records)%2*3000+10)
		must(t, db.Put(key, value))
		records = append(records, record{Key: key, Value: summarize(value)})
	}
	for _, key := range store.Absent {
		put(key)
	}
	store.Absent = nil
	for i, r := range store.Records {
		switch i % 5 {
		case 0:
			put(r.Key)
		case 1:
			must(t, db.Delete(r.Key))
			store.Absent = append(store.Absent, r.Key)
		default:
			records = append(records, r)
		}
	}
	slices.SortFunc(records, func(a, b record) int { return bytes.Compare(a.Key, b.Key) })
	store.Records = records
}
