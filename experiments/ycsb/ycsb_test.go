package ycsb

import (
	"errors"
	"reflect"
	"testing"

	"github.com/magiconair/properties"
	"github.com/pingcap/go-ycsb/pkg/ycsb"

	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestBinding(t *testing.T) {
	creator, ctx := ycsb.GetDBCreator("kvrangedb"), t.Context()
	if _, err := creator.Create(properties.NewProperties()); err == nil {
		t.Error("opened a store with no location")
	}
	db, err := creator.Create(properties.MustLoadString("kvrangedb.location=mem:"))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	row := func(first, second string) map[string][]byte {
		return map[string][]byte{"field0": []byte(first), "field1": []byte(second)}
	}
	err = errors.Join(
		db.Insert(ctx, "t", "a", row("a0", "a1")), db.Insert(ctx, "t", "b", row("b0", "b1")),
		db.Insert(ctx, "t", "c", row("c0", "c1")), db.Insert(ctx, "u", "a", row("other", "table")),
		db.Update(ctx, "t", "c", map[string][]byte{"field1": []byte("new")}), db.Delete(ctx, "t", "b"))
	if err != nil {
		t.Fatal(err)
	}
	want := []map[string][]byte{row("a0", "a1"), row("c0", "new")}
	for _, count := range []int{1, 2, 10} {
		if got, err := db.Scan(ctx, "t", "", count, nil); err != nil || !reflect.DeepEqual(got, want[:min(count, 2)]) {
			t.Errorf("a scan of %d gives %q, %v", count, got, err)
		}
	}
	if _, err := db.Read(ctx, "t", "b", nil); !errors.Is(err, kvrangedb.ErrNotFound) {
		t.Errorf("reading a deleted row gives %v", err)
	}
}
