package scatter

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index"
)

// Inbox takes the reports of scans. When it is full it keeps a sample, so that most scans of a busy store only add to
// a counter. It is safe for many goroutines.
type Inbox struct {
	packSize, maxMemory int
	logEnd              func() uint64

	_        [64]byte
	arrivals atomic.Uint64
	// One report in 1<<thinning is kept.
	thinning atomic.Int32

	mu     sync.Mutex
	kept   []report
	memory int
}

type report struct {
	Range
	// The report is kept for as long as thinning is no more than its luck.
	luck int32
}

// An inbox has one part in inboxShare of the memory that its account has.
const inboxShare = 8

// NewInbox returns an inbox whose account may hold about maxMemory bytes. LogEnd returns the log's next pack.
func NewInbox(packSize, maxMemory int, logEnd func() uint64) *Inbox {
	return &Inbox{packSize: packSize, maxMemory: maxMemory, logEnd: logEnd}
}

// HasReports reports whether any have come since the account last took them.
func (in *Inbox) HasReports() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.kept) > 0
}

// Report says what a scan did between two keys, inclusive. The keys are copied.
func (in *Inbox) Report(least, greatest []byte, t Tally) {
	waste := t.waste(in.packSize)
	if waste == 0 {
		return
	}
	luck := luckOf(in.arrivals.Add(1))
	if luck < in.thinning.Load() {
		return
	}
	keys := slices.Concat(least, greatest, []byte{0})
	r := report{luck: luck, Range: Range{
		Range:  index.Range{Start: keys[:len(least):len(least)], End: keys[len(least):]},
		Credit: waste, Price: Price(t.Values, t.Bytes, in.packSize), Since: in.logEnd(), reports: 1,
	}}
	in.mu.Lock()
	defer in.mu.Unlock()
	if luck < in.thinning.Load() {
		return
	}
	in.kept, in.memory = append(in.kept, r), in.memory+r.memory()
	for in.memory > in.maxMemory/inboxShare && len(in.kept) > minReports {
		in.thin()
	}
}

// luckOf returns k with a chance of one in 2<<k. It is not periodic, or it could miss one of two scans that take turns.
func luckOf(arrival uint64) int32 {
	x := arrival * 0x9E3779B97F4A7C15
	return int32(bits.LeadingZeros64((x ^ x>>32) * 0xBF58476D1CE4E5B9))
}

// thin drops about half of the reports. It needs mu.
func (in *Inbox) thin() {
	thinning := in.thinning.Add(1)
	in.kept, in.memory = slices.DeleteFunc(in.kept, func(r report) bool { return r.luck < thinning }), 0
	for i := range in.kept {
		in.memory += in.kept[i].memory()
	}
}

// take empties the inbox. Each range has the credit of all the reports that it stands for.
func (in *Inbox) take() []Range {
	in.mu.Lock()
	kept, thinning := in.kept, in.thinning.Swap(0)
	in.kept, in.memory = nil, 0
	in.mu.Unlock()
	ranges := make([]Range, len(kept))
	for i, r := range kept {
		ranges[i] = r.Range
		ranges[i].Credit <<= thinning
	}
	return ranges
}
