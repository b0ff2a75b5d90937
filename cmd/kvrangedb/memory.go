package main

import (
	"fmt"
	"math"

	"github.com/dustin/go-humanize"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// budgetOption is --memory. All the stores that a verb opens share its budget, which is nil unless it was given.
type budgetOption struct{ *kvrangedb.Budget }

func (o *budgetOption) Type() string { return "size" }

func (o *budgetOption) String() string {
	if o.Budget == nil {
		return ""
	}
	return sizeText(o.Stats().Budget)
}

func (o *budgetOption) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	if err != nil || n < kvrangedb.MinBudget || n > math.MaxInt64 {
		return fmt.Errorf("write a size of at least %s, such as 256MiB", sizeText(kvrangedb.MinBudget))
	}
	o.Budget = kvrangedb.NewBudget(int64(n))
	return nil
}
