package query

import (
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
)

const (
	// A long scan reports whenever it has read this many values, so that each part of the store gets its own credit.
	valuesPerReport = 512
	// A report covers no more than this many entries in a row whose values were not wanted.
	maxUnread = 16
)

// leg is the part of a scan that has not been reported as scattered, or as not.
type leg struct {
	// inbox is nil if the scan reports nothing.
	inbox       *scatter.Inbox
	tally       scatter.Tally
	first, last []byte
	// endStep is the step that follows last.
	endStep int
}

// extendLeg adds the window that has just been fetched, and at whose start the scan stands.
func (s *Scan) extendLeg() {
	l, f := &s.leg, &s.fetcher
	if l.inbox == nil {
		return
	}
	if s.steps > l.endStep+maxUnread {
		s.endLeg()
	}
	if l.first == nil {
		l.first = s.window[0].Key
	}
	l.last, l.endStep = s.window[f.Len()-1].Key, s.steps+f.Len()
	l.tally.Add(f.Scatter())
	if l.tally.Values >= valuesPerReport {
		last := l.last
		s.endLeg()
		l.first, l.last = last, last
	}
}

func (s *Scan) endLeg() {
	l := &s.leg
	switch {
	case l.first == nil:
		return
	case s.dir == index.Forward:
		l.inbox.Report(l.first, l.last, l.tally)
	default:
		l.inbox.Report(l.last, l.first, l.tally)
	}
	l.first, l.last, l.tally = nil, nil, scatter.Tally{}
}
