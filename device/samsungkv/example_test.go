package samsungkv_test

import (
	"fmt"
	"log"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/samsungkv"
)

// This needs KVSSD_LIBRARY and KVSSD_EMU_CONFIGFILE to name Samsung's emulator and its config file.
func ExampleOpen() {
	dev, err := samsungkv.Open("/dev/kvemul", device.OpenOrCreate)
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	fmt.Println("values of up to", dev.Limits().MaxValue, "bytes")
}
