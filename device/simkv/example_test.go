package simkv_test

import (
	"fmt"
	"log"

	"github.com/kvrangedb/kvr/device/simkv"
)

func ExampleDevice_CutPower() {
	dev, err := simkv.NewMemory(simkv.Config{Volatile: true})
	if err != nil {
		log.Fatal(err)
	}
	_ = dev.Store([]byte("flushed"), nil)
	_ = dev.Flush()
	_ = dev.Store([]byte("unflushed"), nil)

	after := dev.CutPower(func() bool { return false })
	fmt.Printf("%s\n", after.Keys())
	fmt.Println(dev.Flush())
	// Output:
	// [flushed]
	// simkv: the power is cut
}

func ExampleDevice_SetHook() {
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		log.Fatal(err)
	}
	_ = dev.Store([]byte("fruit"), []byte("pear"))
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		return simkv.Fault{FlipBit: c.Op == simkv.OpRetrieve, Bit: 5}
	})
	value, _ := dev.Retrieve([]byte("fruit"), nil)
	fmt.Printf("%s\n", value)
	// Output: Pear
}
