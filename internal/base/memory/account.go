package memory

import "slices"

// Kind is what memory is used for.
type Kind uint8

// The kinds.
const (
	Memtables   Kind = iota
	Buffers          // of logs, reads ahead, maintenance and files
	Device           // what a back end keeps: the directory's table and write buffer
	IndexBlocks      // cached
	IndexViews       // views and filters
	Values           // cached
	Files            // the caches of what is built on a store
	kinds
)

// Usage is bytes by kind.
type Usage [kinds]int64

// Account is one store's part of a budget. A nil Account counts nothing and has no limit.
type Account struct {
	budget  *Budget
	charged [kinds]counter
}

// NewAccount returns an account that has nothing yet.
func (b *Budget) NewAccount() *Account {
	a := &Account{budget: b}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts = append(b.accounts, a)
	return a
}

// Limit returns the limit of the whole budget, which may be [Unlimited].
func (a *Account) Limit() int64 {
	if a == nil {
		return Unlimited
	}
	return a.budget.limit
}

// Charge counts memory that cannot be given back on demand, and sweeps caches to make room for it. So the caller must
// hold no lock that a cache's sweep takes.
func (a *Account) Charge(kind Kind, bytes int64) {
	if a != nil {
		a.charged[kind].add(bytes, &a.budget.charged)
		a.budget.trim()
	}
}

// Release undoes a Charge. It takes no lock.
func (a *Account) Release(kind Kind, bytes int64) {
	if a != nil {
		a.charged[kind].add(-bytes, &a.budget.charged)
	}
}

// Close empties the account's caches and gives everything back to the budget. Later charges and releases are ignored.
func (a *Account) Close() {
	if a == nil {
		return
	}
	for _, s := range a.leave() {
		s.Close()
	}
	for kind := range a.charged {
		a.charged[kind].close(&a.budget.charged)
	}
}

// leave takes the account off the budget's list, and returns its shares.
func (a *Account) leave() []*Share {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts = slices.DeleteFunc(b.accounts, func(other *Account) bool { return other == a })
	return slices.DeleteFunc(slices.Clone(b.shares), func(s *Share) bool { return s.account != a })
}
