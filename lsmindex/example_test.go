package lsmindex_test

import (
	"fmt"
	"log"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/simkv" // for "mem:" and plain paths
	"github.com/kvrangedb/kvr/lsmindex"
)

// An index of where each day's readings start in some other file.
func Example() {
	dev, err := device.Open("mem:", device.OpenOrCreate)
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	index, err := lsmindex.Open(dev, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer index.Close()

	var batch lsmindex.Batch
	batch.Put([]byte("2026-02-27"), []byte("0"))
	batch.Put([]byte("2026-02-28"), []byte("4096"))
	batch.Put([]byte("2026-03-01"), []byte("9000"))
	if err := index.Commit(&batch); err != nil {
		log.Fatal(err)
	}

	offset, err := index.Get([]byte("2026-03-01"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("March starts at %s\n", offset)

	err = index.Descend([]byte("2026-02"), []byte("2026-03"), func(day, offset []byte) bool {
		fmt.Printf("%s at %s\n", day, offset)
		return true
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// March starts at 9000
	// 2026-02-28 at 4096
	// 2026-02-27 at 0
}
