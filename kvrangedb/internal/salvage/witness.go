package salvage

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// A witness is the index of an outdated manifest. It cannot say what a key's value is today. But if it lacks a key,
// then every value of that key which it had taken in was deleted, whether or not the delete is still in the log.
type witness struct {
	// index is nil if there is none.
	index index.Version
	roots *Roots
}

func (w witness) lacks(key []byte) bool {
	var e index.Entry
	found, err := w.index.Get(key, &e, nil)
	return err == nil && (!found || e.Flags&index.Deleted != 0)
}

// wholeBefore returns the first epoch of which the index may lack commits.
func (w witness) wholeBefore() uint32 {
	if closed := w.roots.Manifest.Closed; len(closed) > 0 {
		return closed[0].First.Epoch
	}
	return w.roots.Head.Body.Epoch
}

// deniesPacked reports whether key's value in a pack is known to have been deleted.
func (w witness) deniesPacked(key []byte, id record.ID) bool {
	if w.index == nil || id.Store != w.roots.Head.Body.Store {
		return false
	}
	end := w.roots.Manifest.LogStart
	if id.Kind == record.Cold {
		end = w.roots.Manifest.ColdEnd
	}
	return w.tookIn(id.Epoch, id.Number < end) && w.lacks(key)
}

// deniesHome is deniesPacked for a home.
func (w witness) deniesHome(key []byte, stamp pack.Stamp) bool {
	if w.index == nil {
		return false
	}
	epoch, isEarly := stamp.Epoch, stamp.Ticket <= w.roots.Manifest.LastTicket
	if epoch == 0 {
		var logStart uint64
		epoch, logStart = stamp.WrittenBackAt()
		isEarly = logStart <= w.roots.Manifest.LogStart
	}
	return epoch != 0 && w.tookIn(epoch, isEarly) && w.lacks(key)
}

// tookIn reports whether the index had something of an epoch, which isEarly for the manifest's own.
func (w witness) tookIn(epoch uint32, isEarly bool) bool {
	return epoch < w.wholeBefore() || epoch == w.roots.Head.Body.Epoch && isEarly
}
