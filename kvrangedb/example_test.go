package kvrangedb_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/kvrangedb/kvr/kvrangedb"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// fruit returns a store in memory. A directory's path in place of "mem:" would keep it.
func fruit() *kvrangedb.DB {
	db, err := kvrangedb.Open("mem:", nil)
	check(err)
	var b kvrangedb.Batch
	b.Put([]byte("fruit/pear"), []byte("green"))
	b.Put([]byte("fruit/apple"), []byte("red"))
	b.PutWith([]byte("nut/pecan"), []byte("brown"), kvrangedb.PutOptions{Placement: kvrangedb.Hot, Tag: []byte("dry")})
	check(db.Apply(&b))
	return db
}

func Example() {
	db := fruit()
	defer db.Close()

	it, err := db.NewIter(&kvrangedb.IterOptions{Prefix: []byte("fruit/"), ScanLength: 50})
	check(err)
	for key, value := range it.All() {
		fmt.Printf("%s is %s\n", key, value)
	}
	check(it.Close())
	// Output:
	// fruit/apple is red
	// fruit/pear is green
}

func ExampleIterator_Prev() {
	db := fruit()
	defer db.Close()

	it, err := db.NewIter(&kvrangedb.IterOptions{KeysOnly: true})
	check(err)
	for ok := it.Last(); ok; ok = it.Prev() {
		fmt.Printf("%s %q\n", it.Key(), it.Tag())
	}
	check(it.Close())
	// Output:
	// nut/pecan "dry"
	// fruit/pear ""
	// fruit/apple ""
}

func ExampleDB_NewSnapshot() {
	db := fruit()
	defer db.Close()

	snapshot, err := db.NewSnapshot()
	check(err)
	defer snapshot.Close()
	check(db.DeleteRange([]byte("fruit/"), []byte("fruit0")))

	then, _ := snapshot.Get([]byte("fruit/pear"))
	_, err = db.Get([]byte("fruit/pear"))
	fmt.Printf("then %s, now %v\n", then, err)
	// Output: then green, now key not found
}

func ExampleDB_Update() {
	db := fruit()
	defer db.Close()

	ripen := func(tx *kvrangedb.Tx) error {
		colour, err := tx.Get([]byte("fruit/apple"))
		if err != nil {
			return err
		}
		return tx.Put([]byte("fruit/apple"), append([]byte("deep "), colour...))
	}
	err := db.Update(ripen)
	for errors.Is(err, kvrangedb.ErrConflict) {
		err = db.Update(ripen)
	}
	check(err)
	check(db.Sync())

	colour, _ := db.Get([]byte("fruit/apple"))
	fmt.Printf("%s\n", colour)
	// Output: deep red
}

func ExampleDB_Backup() {
	db := fruit()
	defer db.Close()
	dir, err := os.MkdirTemp("", "backup")
	check(err)
	defer os.RemoveAll(dir)

	check(db.Backup(context.Background(), dir, nil))

	backup, err := kvrangedb.Open(dir, &kvrangedb.Options{ReadOnly: true})
	check(err)
	defer backup.Close()
	report, err := backup.Check(context.Background(), nil)
	check(err)
	fmt.Println(report.Keys, "keys,", len(report.Damage), "faults")
	// Output: 3 keys, 0 faults
}

func ExampleDB_Checkpoint() {
	dir, err := os.MkdirTemp("", "shared")
	check(err)
	defer os.RemoveAll(dir)
	db, err := kvrangedb.Open(dir, &kvrangedb.Options{Shared: true})
	check(err)
	check(db.Put([]byte("day"), []byte("Monday")))
	check(db.Checkpoint(context.Background(), "first"))
	check(db.Put([]byte("day"), []byte("Tuesday")))
	check(db.Close())

	first, err := kvrangedb.Open(dir, &kvrangedb.Options{Name: "first", ReadOnly: true})
	check(err)
	defer first.Close()
	day, err := first.Get([]byte("day"))
	check(err)
	fmt.Printf("%s\n", day)
	// Output: Monday
}
