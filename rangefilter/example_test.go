package rangefilter_test

import (
	"fmt"

	"github.com/kvrangedb/kvr/rangefilter"
)

func Example() {
	b := rangefilter.NewBuilder(rangefilter.Options{}, 4)
	for _, key := range []string{"order-110", "order-115", "order-190"} {
		b.Add([]byte(key))
	}
	f := b.Finish()

	fmt.Println(f.MayContain([]byte("order-115")))
	fmt.Println(f.MayContainRange([]byte("order-111"), []byte("order-115")))
	fmt.Println(f.MayContainPrefix([]byte("order-15")))

	f.Add([]byte("order-150"))
	fmt.Println(f.MayContainPrefix([]byte("order-15")))
	// Output:
	// true
	// false
	// false
	// true
}
