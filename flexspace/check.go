package flexspace

import (
	"context"

	"github.com/kvrangedb/kvr/internal/flex"
)

// Range is Len bytes from Off.
type Range struct{ Off, Len int64 }

// Report is what Check or Repair found.
type Report struct {
	// Damaged lists the ranges that could not be read, in order.
	Damaged []Range
	// Problems describes every fault. It is empty if the space was sound.
	Problems []string
}

// Check reads the whole space, and verifies its index against its records. Damage is reported, not an error.
// Other calls wait meanwhile. It needs about 100 bytes of memory for each extent.
func (s *Space) Check(ctx context.Context) (Report, error) {
	return s.inspect(ctx, "check", s.space.Check)
}

// Repair is Check, and then turns damaged ranges into holes and drops the records that nothing refers to.
// If the log of the latest changes is damaged, the space goes back to before them, with holes where they replaced data.
func (s *Space) Repair(ctx context.Context) (Report, error) {
	return s.inspect(ctx, "repair", s.space.Repair)
}

func (s *Space) inspect(ctx context.Context, op string, how func(context.Context) (flex.Report, error)) (Report, error) {
	found, err := query(s, op, func() (flex.Report, error) { return how(ctx) })
	report := Report{Problems: found.Problems}
	for _, r := range found.Damaged {
		report.Damaged = append(report.Damaged, Range(r))
	}
	return report, err
}
