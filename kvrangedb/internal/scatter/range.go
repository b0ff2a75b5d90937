package scatter

import (
	"bytes"

	"github.com/kvrangedb/kvr/internal/index"
)

// Range is keys that scans found scattered. Its End is not nil.
type Range struct {
	index.Range
	// Credit is what the scans wasted.
	Credit Cost
	// Price is the least that moving the values is known to cost.
	Price Cost
	// Since is the log's first pack that was written after the first of the scans.
	Since uint64

	reports int
}

// A report that is a sample stands for many scans, which may have been of other keys. So a few do not make a range due.
const minReports = 4

func (r *Range) due() bool { return r.Credit >= r.Price && r.reports >= minReports }

// join makes r cover another range, which starts no sooner, and the gap between them if there is one.
func (r *Range) join(next *Range) {
	if r.meets(next) {
		r.Price = max(r.Price, next.Price)
	} else {
		r.Price += next.Price
	}
	if bytes.Compare(next.End, r.End) > 0 {
		r.End = next.End
	}
	r.Credit, r.Since, r.reports = r.Credit+next.Credit, min(r.Since, next.Since), r.reports+next.reports
}

func (r *Range) meets(next *Range) bool { return bytes.Compare(next.Start, r.End) <= 0 }

// memory returns about how many bytes r takes.
func (r *Range) memory() int {
	const fields = 80
	return fields + len(r.Start) + len(r.End)
}

func memoryOf(ranges []Range) (n int) {
	for i := range ranges {
		n += ranges[i].memory()
	}
	return n
}

func byStart(a, b Range) int { return bytes.Compare(a.Start, b.Start) }
