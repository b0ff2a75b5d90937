package kvrangedb

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// evidence is what the device has done to the store, in order. A call may fail only for what happened while it ran.
// It is safe for many goroutines.
type evidence struct {
	mu     sync.Mutex
	events []event
	// reads, if set, collects the records that are read.
	reads *[]record.ID
}

type event struct {
	// failed is set for an injected failure, and refused for a write that was given ErrNoSpace.
	failed, refused bool
	// garbled is the record that was read with a flipped bit.
	garbled record.ID
	// room is what a report of the device's usage left free, besides the reserve and what is owed to earlier commits.
	room int64
}

const unknownRoom = math.MaxInt64

// instant is a place among the events.
type instant int

func (e *evidence) now() instant {
	e.mu.Lock()
	defer e.mu.Unlock()
	return instant(len(e.events))
}

func (e *evidence) add(what event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.events = append(e.events, what)
}

func (e *evidence) noteFault(c simkv.Command, fault simkv.Fault) {
	if fault.FlipBit {
		id, _ := record.ParseKey(c.Key)
		e.add(event{garbled: id, room: unknownRoom})
	}
}

func (e *evidence) noteReply(err error) {
	failed, refused := isInjected(err), errors.Is(err, device.ErrNoSpace)
	if failed || refused {
		e.add(event{failed: failed, refused: refused, room: unknownRoom})
	}
}

func (e *evidence) noteRead(key []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if id, ok := record.ParseKey(key); ok && e.reads != nil && !slices.Contains(*e.reads, id) {
		*e.reads = append(*e.reads, id)
	}
}

// recordsReadBy is for a store that nothing else uses.
func (e *evidence) recordsReadBy(do func()) (read []record.ID) {
	e.reads = &read
	do()
	e.reads = nil
	return read
}

func (e *evidence) noteRoom(room int64) { e.add(event{room: room}) }

func (e *evidence) has(since instant, match func(event) bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.ContainsFunc(e.events[since:], match)
}

func isInjected(err error) bool { return errors.Is(err, errInjected) || errors.Is(err, errDown) }

// call is what is known of a call into the store, in order to judge its error.
type call struct {
	began instant
	// A refusal from this instant on explains ErrNoSpace.
	refusedSince instant
	// needs is the room that a commit may ask for. Other calls are refused only by the device.
	needs int64
	// harm is the store's lasting damage, and meetsHarm is set if the call needs what that may have cost.
	harm      *harm
	meetsHarm bool
	// closed is set if the store was closed by the time that the call returned.
	closed bool
}

// excuse returns nil if the evidence explains err, and every error that is joined in it.
func (e *evidence) excuse(c call, err error) error {
	if err == nil {
		return nil
	}
	for _, cause := range causes(err) {
		if !e.explains(c, cause, err.Error()) {
			return fmt.Errorf("nothing that was injected explains this: %w", err)
		}
	}
	return nil
}

func (e *evidence) explains(c call, cause error, message string) bool {
	switch {
	case errors.Is(cause, errWrong):
		return false
	case errors.Is(cause, ErrCorrupt):
		// A flipped bit may also have spoilt a repair. The error then names what was to be repaired.
		return c.meetsHarm || e.has(c.began, func(what event) bool {
			return what.garbled.Kind != 0 && (namesRecord(message, what.garbled) || c.harm.isNamedBy(cause))
		})
	case isInjected(cause):
		return e.has(c.began, func(what event) bool { return what.failed })
	case errors.Is(cause, ErrNoSpace):
		tooLittleRoom := c.needs > 0 && e.has(c.began, func(what event) bool { return what.room < c.needs })
		return tooLittleRoom || e.has(c.refusedSince, func(what event) bool { return what.refused })
	}
	return c.closed && errors.Is(cause, ErrClosed)
}

// The largest value lies in up to this many packs. Its damage is reported under the first.
const mostPacksInAValue = 6

func namesRecord(message string, id record.ID) bool {
	names := uint64(1)
	if id.Kind == record.Log || id.Kind == record.Cold {
		names = min(mostPacksInAValue, id.Number+1)
	}
	for range names {
		if strings.Contains(message+" ", id.String()+" ") {
			return true
		}
		id.Number--
	}
	return false
}

var joinedError = reflect.TypeOf(errors.Join(errWrong))

// causes takes apart what errors.Join has put together, so that a fault cannot hide behind one that was injected.
func causes(err error) (all []error) {
	for inner := err; inner != nil; inner = errors.Unwrap(inner) {
		if joined, ok := inner.(interface{ Unwrap() []error }); ok && reflect.TypeOf(inner) == joinedError {
			for _, part := range joined.Unwrap() {
				all = append(all, causes(part)...)
			}
			return all
		}
	}
	return []error{err}
}
