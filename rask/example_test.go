package rask_test

import (
	"fmt"

	"github.com/kvrangedb/kvr/rask"
)

// A file's buffered writes: newer bytes hide older ones.
func Example() {
	writes := rask.New(func(whole rask.Range, text string, part rask.Range) string {
		return text[part.Start-whole.Start : part.End-whole.Start]
	}, nil)
	writes.Put(rask.Range{Start: 0, End: 10}, "aaaaaaaaaa")
	writes.Put(rask.Range{Start: 3, End: 6}, "bbb")
	writes.Delete(rask.Range{Start: 7, End: 9})

	for r, text := range writes.Get(rask.Range{Start: 1, End: 100}) {
		fmt.Println(r.Start, r.End, text)
	}
	// Output:
	// 1 3 aa
	// 3 6 bbb
	// 6 7 a
	// 9 10 a
}
