package array_test

import (
	"fmt"
	"log"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/array"
	_ "github.com/kvrangedb/kvr/device/simkv"
)

func Example() {
	dev, err := device.Open("array:mem:,mem:,mem:,mem:", device.OpenOrCreate)
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	if err := dev.Store([]byte("greeting"), []byte("hello")); err != nil {
		log.Fatal(err)
	}
	value, err := dev.Retrieve([]byte("greeting"), nil)
	fmt.Println(string(value), err)
	// Output: hello <nil>
}
