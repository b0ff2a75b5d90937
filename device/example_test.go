package device_test

import (
	"fmt"
	"log"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/simkv"
)

func Example() {
	dev, err := device.Open("mem:?capacity=1MiB", device.OpenOrCreate)
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()

	fmt.Println(dev.Create([]byte("fruit"), []byte("pear")))
	fmt.Println(dev.Create([]byte("fruit"), []byte("plum")))

	keys := [][]byte{[]byte("fruit"), []byte("grain")}
	results := make([]string, len(keys))
	device.View(dev, keys, func(i int, value []byte, err error) {
		results[i] = fmt.Sprintf("%q %v", value, err) // the value is only on loan
	})
	fmt.Println(results[0])
	fmt.Println(results[1])
	// Output:
	// <nil>
	// key already exists
	// "pear" <nil>
	// "" key not found
}
