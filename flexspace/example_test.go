package flexspace_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/kvrangedb/kvr/flexspace"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func Example() {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	space, err := flexspace.Open(db, "notes")
	if err != nil {
		log.Fatal(err)
	}
	defer space.Close()

	_, err = space.WriteAt([]byte("a rigid address space\n"), 0)
	err = errors.Join(err, space.Collapse(2, 5), space.Insert([]byte("flexible"), 2), space.Sync())
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.Copy(os.Stdout, io.NewSectionReader(space, 0, flexspace.MaxSize)); err != nil {
		log.Fatal(err)
	}
	// Output: a flexible address space
}

func ExampleSpace_NextData() {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	space, err := flexspace.Open(db, "sparse")
	if err != nil {
		log.Fatal(err)
	}
	defer space.Close()

	_, writeErr := space.WriteAt([]byte("far away"), 1<<40)
	data, seekErr := space.NextData(0)
	allocated, sizeErr := space.Allocated()
	fmt.Println(data, allocated, errors.Join(writeErr, seekErr, sizeErr))
	// Output: 1099511627776 8 <nil>
}
