package nvmekv_test

import (
	"fmt"
	"log"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/nvmekv"
)

// This needs a drive with a Key Value namespace.
func ExampleOpen() {
	dev, err := nvmekv.Open("/dev/ng0n1", device.OpenReadOnly)
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	fmt.Println(dev.Usage())
}
