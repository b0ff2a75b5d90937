package lsm

import (
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/rangefilter"
)

// A partition learns which ranges its range filters should be made for. Its bottom layer counts the empty ranges that
// they reject and those that they pass. Once the second kind is too common, and has wasted about as many reads as new
// filters take, a survey of them chooses a focus, and a fold is due. The run list has the focus, and each later layer
// of the partition takes it over.

const (
	// Filters are good enough if they reject this many empty ranges for each that they pass.
	rejectedPerPassed = 64
	// That is first judged on this many passes, and only later ones are surveyed.
	passesToJudge = 24
	// A survey has this many ranges, or fewer if their keys would take more than surveyBytes.
	surveyRanges, surveyBytes = 256, 1 << 20
)

// emptyRanges is what a layer has seen of them lately. The counts start again after each verdict.
type emptyRanges struct {
	rejected, passed atomic.Int64
	// The focus that the layer's successor should have, if that is not its own.
	wanted atomic.Pointer[rangefilter.Focus]

	mu       sync.Mutex
	survey   rangefilter.Survey
	surveyed int // bytes
}

// focus returns that of the partition's next layer.
func (p *partition) focus() rangefilter.Focus {
	if len(p.layers) == 0 {
		return rangefilter.Focus{}
	}
	if wanted := p.bottom().empty.wanted.Load(); wanted != nil {
		return *wanted
	}
	return p.bottom().focus
}

// wantsFocus reports whether the layer's filters should be made again.
func (l *layer) wantsFocus() bool { return l.empty.wanted.Load() != nil }

func (e *emptyRanges) goodEnough() bool {
	return e.rejected.Load() >= rejectedPerPassed*max(e.passed.Load(), passesToJudge)
}

// noteRejected stops counting once the filters are known to be good, so that readers then share no write.
func (e *emptyRanges) noteRejected() {
	if !e.goodEnough() {
		e.rejected.Add(1)
	}
}

// restart returns the survey, and the share of the ranges that passed.
func (e *emptyRanges) restart() (survey rangefilter.Survey, passes float64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	passed, rejected := e.passed.Swap(0), e.rejected.Swap(0)
	survey, e.survey, e.surveyed = e.survey, rangefilter.Survey{}, 0
	return survey, float64(passed) / float64(max(1, passed+rejected))
}

// notePassed hears that the filters of a bottom layer passed r, in which it has no key.
func (x *Index) notePassed(l *layer, r index.Range) {
	e := &l.empty
	if l.kept() || l.wantsFocus() {
		return
	}
	if e.goodEnough() {
		e.restart()
	}
	passed := int(e.passed.Add(1))
	if passed > passesToJudge && passed <= passesToJudge+surveyRanges {
		x.addToSurvey(l, r)
	}
	if passed != max(passesToJudge+surveyRanges, l.blocks()) {
		return
	}
	survey, passes := e.restart()
	if focus, expected := survey.Focus(*x.Filter); expected < passes && focus != l.focus {
		e.wanted.Store(&focus)
		x.Wake()
	}
}

// addToSurvey finds the keys on either side of r. If it cannot, the survey goes without.
func (x *Index) addToSurvey(l *layer, r index.Range) {
	c := new(layerCursor)
	c.open(x, l, nil)
	c.Seek(r.Start, index.Backward)
	below, belowErr := c.landed, c.err
	c.Seek(r.Start, index.Forward)

	e := &l.empty
	e.mu.Lock()
	defer e.mu.Unlock()
	if belowErr == nil && c.err == nil && e.surveyed < surveyBytes {
		e.survey.Add(below, r.Start, r.End, c.landed)
		e.surveyed += len(below) + len(r.Start) + len(r.End) + len(c.landed)
	}
}
