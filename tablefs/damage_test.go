package tablefs_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func TestDamagedPaths(t *testing.T) {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	fsys, err := tablefs.OpenDB(db, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer fsys.Close()
	err = errors.Join(fsys.MkdirAll("a/b", 0o755), fsys.WriteFile("a/b/one", nil, 0o644), fsys.Link("a/b/one", "two"), fsys.Mkdir("many", 0o755))
	for i := range 120 {
		err = errors.Join(err, fsys.WriteFile(fmt.Sprintf("many/%03d", i), nil, 0o644))
	}
	if err != nil {
		t.Fatal(err)
	}
	// Inodes are numbered as they are made.
	const root, a, b, one, many = 1, 2, 3, 4, 5
	key := func(kind byte, ino uint64, rest string) []byte {
		return append(binary.BigEndian.AppendUint64([]byte{kind}, ino), rest...)
	}
	keys := func(start, end []byte) kvrangedb.Damage {
		return kvrangedb.Damage{Range: &kvrangedb.KeyRange{Start: start, End: end}}
	}
	for name, c := range map[string]struct {
		damage kvrangedb.Damage
		first  []string
		count  int
	}{
		"no key":                  {kvrangedb.Damage{}, nil, 0},
		"a counter":               {kvrangedb.Damage{Key: []byte("c\x00")}, nil, 0},
		"an entry":                {kvrangedb.Damage{Key: key('e', a, "b")}, []string{"/a/b"}, 1},
		"contents with two names": {kvrangedb.Damage{Key: key('d', one, "\x00")}, []string{"/two", "/a/b/one"}, 2},
		"contents with no name":   {kvrangedb.Damage{Key: key('d', 999, "\x00")}, []string{"#999"}, 1},
		"the root's row":          {kvrangedb.Damage{Key: key('i', root, "")}, []string{"/"}, 1},
		"two directories":         {keys(key('e', a, "x"), key('e', b, "x")), []string{"/a", "/a/b"}, 2},
		"many files":              {keys(key('d', many, ""), []byte("e")), []string{"/many/000"}, 120},
	} {
		touched, err := tablefs.DamagedPaths(t.Context(), db, []kvrangedb.Damage{c.damage})
		if err != nil {
			t.Fatal(err)
		}
		got := touched[0]
		if len(got.Paths)+got.More != c.count || len(got.Paths) > 100 || !slices.Equal(got.Paths[:len(c.first)], c.first) {
			t.Errorf("%s: got %.5q and %d more", name, got.Paths, got.More)
		}
	}
}

func TestDamagedPathsGoRoundLostEntries(t *testing.T) {
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	db, err := kvrangedb.OpenDevice(dev, &kvrangedb.Options{IndexCacheSize: -1})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	fsys, err := tablefs.OpenDB(db, nil)
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(fsys.Mkdir("early", 0o755), fsys.Mkdir("late", 0o755), fsys.WriteFile("late/bad", []byte("to be spoiled"), 0o644))
	for i := range 3000 {
		err = errors.Join(err, fsys.WriteFile(fmt.Sprintf("early/file%04d", i), nil, 0o644))
	}
	// A block leaves out what a key shares with the one before, so this one is known by its end.
	err = errors.Join(err, fsys.WriteFile("early/file1500-marker", nil, 0o644), fsys.Close(), db.Compact(t.Context()))
	// Parity goes too, or the blocks of the index would be made again.
	for _, key := range dev.Keys() {
		id, _ := record.ParseKey(key)
		value, _ := dev.Retrieve(key, nil)
		if id.Kind == record.Object.Copy() || id.Kind == record.Object && bytes.Contains(value, []byte("marker")) {
			err = errors.Join(err, id.On(dev).Delete(key))
		} else if bytes.Contains(value, []byte("to be spoiled")) {
			err = errors.Join(err, dev.Store(key, bytes.ReplaceAll(value, []byte("spoiled"), []byte("SPOILED"))))
		}
	}
	report, checkErr := db.Check(t.Context(), nil)
	if err := errors.Join(err, checkErr); err != nil {
		t.Fatal(err)
	}
	touched, err := tablefs.DamagedPaths(t.Context(), db, report.Damage)
	var paths []string
	for _, files := range touched {
		paths = append(paths, files.Paths...)
	}
	if err != nil || !slices.Equal(paths, []string{"/late/bad", "/early"}) {
		t.Errorf("%v touches %q: %v", report.Damage, paths, err)
	}
}
