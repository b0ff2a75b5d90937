package scatter

import (
	"bytes"
	"slices"
)

// Account is the ranges that have credit. It is for one goroutine.
//
// Ranges are joined only if they start in one neighbourhood of the index, which has a few thousand keys. So a range
// stays small, and what one part of the store has wasted never pays for another.
type Account struct {
	inbox  *Inbox
	ranges []Range
}

// NewAccount returns the account of the reports in an inbox.
func NewAccount(inbox *Inbox) *Account { return &Account{inbox: inbox} }

// Neighbourhoods is what an account needs of an index.
type Neighbourhoods interface {
	NeighbourhoodEnd(key []byte) []byte
}

// Update takes in the reports that have come.
func (a *Account) Update(index Neighbourhoods) {
	reported := a.inbox.take()
	if len(reported) == 0 {
		return
	}
	all := slices.Concat(a.ranges, reported)
	slices.SortStableFunc(all, byStart)
	a.ranges = all[:0]
	for len(all) > 0 {
		end, n := index.NeighbourhoodEnd(all[0].Start), 1
		for n < len(all) && (end == nil || bytes.Compare(all[n].Start, end) < 0) {
			n++
		}
		a.ranges, all = append(a.ranges, joinNeighbours(all[:n])...), all[n:]
	}
	for memoryOf(a.ranges) > a.inbox.maxMemory && len(a.ranges) > 1 {
		a.forgetPoorest()
	}
	a.ranges = slices.Clone(a.ranges)
}

// A neighbourhood that is scanned in more places than this is taken to be scanned all over.
const maxPlaces = 4

// joinNeighbours joins, in place, the ranges of one neighbourhood.
func joinNeighbours(ranges []Range) []Range {
	joined := ranges[:1]
	for _, r := range ranges[1:] {
		if last := &joined[len(joined)-1]; last.meets(&r) {
			last.join(&r)
		} else {
			joined = append(joined, r)
		}
	}
	if len(joined) <= maxPlaces {
		return joined
	}
	for _, r := range joined[1:] {
		joined[0].join(&r)
	}
	return joined[:1]
}

// forgetPoorest drops the quarter of the ranges that have least credit. The others pay as much as the richest of those
// had, so that a range that is no longer scanned does not keep its place for ever.
func (a *Account) forgetPoorest() {
	credits := make([]Cost, len(a.ranges))
	for i := range a.ranges {
		credits[i] = a.ranges[i].Credit
	}
	slices.Sort(credits)
	fee := credits[len(credits)/4]
	for i := range a.ranges {
		a.ranges[i].Credit -= fee
	}
	a.ranges = slices.DeleteFunc(a.ranges, func(r Range) bool { return r.Credit <= 0 })
}

// DueCredit returns the credit of the ranges that are due.
func (a *Account) DueCredit() (credit Cost) {
	for i := range a.ranges {
		if a.ranges[i].due() {
			credit += a.ranges[i].Credit
		}
	}
	return credit
}

// Spend calls use with each range that is due, in key order. Use may change the range, but not move its start back.
// A range that it leaves with no credit is dropped.
func (a *Account) Spend(use func(*Range) (goOn bool)) {
	for i := range a.ranges {
		if a.ranges[i].due() && !use(&a.ranges[i]) {
			break
		}
	}
	a.ranges = slices.DeleteFunc(a.ranges, func(r Range) bool { return r.Credit <= 0 })
}
