package device

import "sync/atomic"

// Plan says what a reader means to do with some records. It changes the cost of reading them, never the result.
// The zero value says that they are wanted whole, and nothing of what comes next.
type Plan struct {
	// Lengths, unless it is nil, has for each key how many bytes at the start of its value will be looked at.
	Lengths []int
	// Focus, unless it is nil, has for each key the bytes of its value that most of the work will be on. A device that
	// reads from memory has the processor fetch them early.
	Focus []Span
	// Pass is the run of reads that these belong to, if any.
	Pass Pass
}

// Span is the bytes of a value from From up to, but not including, To.
type Span struct{ From, To int }

// Pass is a long run of reads, such as a scan, in whatever order they lie on the medium. If it is to read much of the
// medium, large reads of everything cost less than small ones of what it asks for. The zero value is no pass.
type Pass struct {
	// Number is higher for a pass that began later.
	Number uint64
	// Records is about how many records it has yet to read.
	Records int64
}

var passes atomic.Uint64

// NewPass returns a pass with a number of its own.
func NewPass() Pass { return Pass{Number: passes.Add(1)} }

// Pager is a device that reads through a cache of the host's, and can fill that with part of a record or ahead of time.
// It overlaps reads without the help of goroutines, whatever its [Limits.QueueDepth].
type Pager interface {
	// ViewPlanned is [Viewer.View] with a plan. Each value is still lent whole. It reports whether it had to wait for
	// the medium.
	ViewPlanned(keys [][]byte, plan Plan, visit Visit) (waited bool)
	// Prefetch starts to bring records into the cache, and does not wait for them. It counts as no command.
	Prefetch(keys [][]byte, plan Plan)
	// Is reports whether dev is this very device. One that only embeds it may have changed what View does, and is not
	// taken for a Pager.
	Is(dev Device) bool
}

// ViewPlanned is [Pager.ViewPlanned] on any device. One that is no Pager has waited, unless it reads from memory.
func ViewPlanned(dev Device, keys [][]byte, plan Plan, visit Visit) (waited bool) {
	if pager, ok := dev.(Pager); ok && pager.Is(dev) {
		return pager.ViewPlanned(keys, plan, visit)
	}
	View(dev, keys, visit)
	limits := dev.Limits()
	return !limits.ReadsFromMemory()
}

// Prefetch is [Pager.Prefetch] on any device. On one that is no Pager it does nothing.
func Prefetch(dev Device, keys [][]byte, plan Plan) {
	if pager, ok := dev.(Pager); ok && pager.Is(dev) {
		pager.Prefetch(keys, plan)
	}
}
