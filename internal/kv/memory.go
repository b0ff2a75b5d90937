package kv

import "github.com/kvrangedb/kvr/internal/base/memory"

// Budgeted is a Store whose memory budget also covers what is built on it.
type Budgeted interface {
	Budget() *memory.Budget
}

// BudgetOf returns a store's budget, or a new one with no limit.
func BudgetOf(store Store) *memory.Budget {
	if budgeted, ok := store.(Budgeted); ok {
		return budgeted.Budget()
	}
	return memory.NewBudget(memory.Unlimited)
}
