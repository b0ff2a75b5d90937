package record

import (
	"errors"
	"iter"
	"log/slog"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// Repairs writes damaged records again, and counts and logs each case. It is safe for many goroutines. Nil does nothing.
//
// A repair stores the very bytes that the record had, so it needs no flush and no order: if a crash takes it, the
// next read makes it again.
type Repairs struct {
	dev      device.Device
	readOnly bool
	logger   *slog.Logger
	count    atomic.Uint64
	stopped  atomic.Bool
}

// NewRepairs returns the repairs of a store. Those of a read-only one are made in memory alone.
func NewRepairs(dev device.Device, readOnly bool, logger *slog.Logger) *Repairs {
	return &Repairs{dev: dev, readOnly: readOnly, logger: logger}
}

// Stop ends all repairs, as the store is closing: it then deletes what readers still have.
func (r *Repairs) Stop() { r.stopped.Store(true) }

// Count returns how often damage was repaired.
func (r *Repairs) Count() uint64 { return r.count.Load() }

// Note counts and logs a repair that the caller has made.
func (r *Repairs) Note(cause error) {
	if r == nil {
		return
	}
	r.count.Add(1)
	if r.readOnly {
		r.logger.Warn("got round damage, which stays until the store is checked while open for writing", "damage", cause)
	} else {
		r.logger.Warn("repaired damage", "damage", cause)
	}
}

// Restore stores body under id, which cause says is damaged.
func (r *Repairs) Restore(id ID, body []byte, cause error) {
	r.restore(func(yield func(ID, []byte) bool) { yield(id, body) }, cause)
}

func (r *Repairs) restore(records iter.Seq2[ID, []byte], cause error) {
	if r == nil || r.stopped.Load() {
		return
	}
	if !r.readOnly {
		for id, body := range records {
			if err := id.Save(r.dev, body); err != nil {
				r.count.Add(1)
				r.logger.Warn("got round damage, and could not store the repair", "damage", cause, "error", err)
				return
			}
		}
	}
	r.Note(cause)
}

// ReadMirrored returns the body of a record that has a second copy, and repairs a damaged copy from the other. Unless
// both is set, it reads the second only if the first fails. If both fail, the error is the first's, unless that is
// damage and the second's is not: then it is not known that anything is lost.
func (r *Repairs) ReadMirrored(id ID, both bool, read func(ID) ([]byte, error)) ([]byte, error) {
	body, err := ReadTwice(id, read)
	if err == nil && !both {
		return body, nil
	}
	second, secondErr := ReadTwice(id.Copy(), read)
	switch damaged, secondDamaged := storeerr.IsDamage(err), storeerr.IsDamage(secondErr); {
	case err == nil && secondDamaged:
		r.Restore(id.Copy(), body, secondErr)
	case err == nil && secondErr != nil:
		return nil, secondErr
	case err == nil:
	case secondErr == nil && damaged:
		r.Restore(id, second, err)
		return second, nil
	case secondErr == nil:
		return second, nil
	case damaged && !secondDamaged:
		return nil, secondErr
	}
	return body, err
}

// ReadTwice reads again if the first read finds damage, which may have been done on the way from the device.
func ReadTwice(id ID, read func(ID) ([]byte, error)) ([]byte, error) {
	body, err := read(id)
	if storeerr.IsDamage(err) && !errors.Is(err, ErrMissing) {
		return read(id)
	}
	return body, err
}
