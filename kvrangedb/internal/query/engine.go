// Package query answers Gets and scans.
//
// Each call pins one moment of the store, and asks, in this order, a transaction's own writes, the memtables and the
// index. The first that knows the key decides. Readers take no lock, and in the steady state allocate only what they
// return.
package query

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Config is what an engine is made with.
type Config struct {
	States *readstate.States
	Values *values.Source
	// Prefetch lets scans read values ahead.
	Prefetch bool
	// Memory is charged for that. It may be nil.
	Memory *memory.Account
	// ExplainMissing, if set, is asked why a record that a reader of a state needed is missing. In a shared store
	// that need not be damage. It returns the error to report.
	ExplainMissing func(*readstate.State, error) error
	// Skipped hears that a scan spent this many steps on tombstones.
	Skipped func(steps int)
	// Scattered, if set, hears how many reads scans made for their values.
	Scattered *scatter.Inbox
}

// Engine is the [Source] that reads a store as it is now. It is safe for many goroutines.
type Engine struct {
	config   Config
	meters   [readstate.Stripes]meters
	throttle throttle
}

// New returns an engine.
func New(config Config) *Engine {
	e := &Engine{config: config}
	e.throttle.init(config.Memory, config.Values.Device.Limits())
	return e
}

// Source is what can be read: an [Engine] or a [Snapshot].
type Source interface {
	// Err returns ErrClosed once the source is closed.
	Err() error
	attach(*reader) error
}

// Err implements Source.
func (e *Engine) Err() error {
	if e.config.States.Closed() {
		return device.ErrClosed
	}
	return nil
}

func (e *Engine) attach(r *reader) error {
	if err := r.moment.Take(e.config.States, r.stripe); err != nil {
		return err
	}
	r.engine = e
	return nil
}

// reader is a pinned moment, and the scratch memory to read it. It is for one goroutine.
type reader struct {
	engine *Engine
	moment readstate.Moment
	own    *OwnWrites // nil outside a transaction
	// The pool hands a processor the same reader again, so this keeps processors on counters of their own.
	stripe  readstate.Stripe
	tally   index.Tally
	fetcher values.Fetcher
	entry   index.Entry
}

func newReader() *reader { return &reader{stripe: readstate.NextStripe()} }

func (r *reader) open(from Source, opts values.Options) error {
	if err := from.attach(r); err != nil {
		return err
	}
	r.fetcher.Open(r.engine.config.Values, r.moment.State(), opts)
	return nil
}

// close unpins the moment, and hands in what the reader counted.
func (r *reader) close() {
	m := r.meters()
	m.addTally(r.tally)
	m.addFetched(r.fetcher.Close())
	r.moment.Release()
	r.engine, r.own, r.entry, r.tally = nil, nil, index.Entry{}, index.Tally{}
}

func (r *reader) meters() *meters { return &r.engine.meters[r.stripe] }

// explain returns the error that the caller should see for err, which may be nil.
func (r *reader) explain(err error) error {
	if err == nil {
		return nil
	}
	config := &r.engine.config
	err = config.States.OrClosed(err)
	if config.ExplainMissing != nil && errors.Is(err, record.ErrMissing) {
		return config.ExplainMissing(r.moment.State(), err)
	}
	return err
}
