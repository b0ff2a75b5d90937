package rediskv_test

import (
	"fmt"
	"log"

	_ "github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// This needs a cluster. The writer and the replica could be on different hosts.
func Example() {
	const location = "redis-cluster://127.0.0.1:7101?prefix=demo"
	writer, err := kvrangedb.Open(location, &kvrangedb.Options{SyncWrites: true})
	if err != nil {
		log.Fatal(err)
	}
	defer writer.Close()
	if err := writer.Put([]byte("user/ada"), []byte("1815")); err != nil {
		log.Fatal(err)
	}

	replica, err := kvrangedb.Open(location, &kvrangedb.Options{ReadOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()
	value, err := replica.Get([]byte("user/ada"))
	fmt.Println(string(value), err)
}
