package memory

import "sync/atomic"

// Holding is a charge that its owner measures from time to time, in place of counting each change.
type Holding struct {
	account *Account
	kind    Kind
	bytes   atomic.Int64
}

// NewHolding returns one of no bytes.
func (a *Account) NewHolding(kind Kind) *Holding { return &Holding{account: a, kind: kind} }

// Set charges or releases the difference from the last call, as [Account.Charge] does.
func (h *Holding) Set(bytes int64) {
	if more := bytes - h.bytes.Swap(bytes); more > 0 {
		h.account.Charge(h.kind, more)
	} else {
		h.account.Release(h.kind, -more)
	}
}

// Affords reports whether the budget's memory of one kind, with so many bytes more, is within one part in share of it.
func (a *Account) Affords(kind Kind, bytes, share int64) bool {
	return a.Limit() == Unlimited || a.budget.Usage()[kind]+bytes <= a.Limit()/share
}
