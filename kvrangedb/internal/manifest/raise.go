package manifest

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// Raising a store from format 1 changes one record, the superblock, so it is atomic and takes the same time for any
// store. It is flushed before anything of format 2 is written. The first release reads the superblock as it opens a
// store, and so refuses a raised one untouched.
//
// But a replica of that release, or the writer of a relative, may be running already, and reads only manifests.
// It would take one of format 2 for damage. So a shared store that was raised puts each inside a notice: a manifest
// of format 1 that waits on a store whose name is a message. The first release stops there, and quotes the name.
// It looks for no notice when it asks how a relative's handover ended, so the notice repeats that.

// noticeName is longer than the name of any real store.
const noticeName = "raised to format 2, which this release cannot follow: upgrade it"

// Raise gives a store of format 1 the superblock of this one, which it returns.
func Raise(dev device.Device, store uint32, s Super) (Super, error) {
	s.Version, s.Notices = Version, s.Shared
	if s.Notices {
		// With these two hints, looking for the notice's store fails at once, and not after a listing of the device.
		notice := StoreNumber(noticeName)
		for epoch, value := range []uint64{1, 0} {
			id := hintID(notice, uint32(epoch))
			if err := dev.Create(id.Key(), id.Wrap(nil, wire.Append(nil, value))); err != nil && !errors.Is(err, device.ErrExists) {
				return s, fmt.Errorf("write %v: %w", id, err)
			}
		}
	}
	id := superID(store)
	if err := dev.Store(id.Key(), id.Wrap(nil, s.encode())); err != nil {
		return s, fmt.Errorf("write %v: %w", id, err)
	}
	if err := dev.Flush(); err != nil {
		return s, fmt.Errorf("flush %v: %w", id, err)
	}
	return s, nil
}

// Encode returns the body of a manifest as this store has them.
func (s Super) Encode(m *Manifest) []byte {
	body := m.appendFields(m.appendFixed(nil))
	if !s.Notices {
		return body
	}
	notice := Manifest{Family: Family{Start: body, Handover: m.Handover, Pending: Pending{Epoch: 1, Decider: noticeName}}}
	return notice.appendFixed(nil)
}

// Decode reads the body of a manifest of any format so far.
func Decode(body []byte) (*Manifest, error) {
	m, err := decode(body)
	if err == nil && m.Pending.Decider == noticeName {
		m, err = decode(m.Start)
		if err == nil && m.Pending.Decider == noticeName {
			err = fmt.Errorf("%w: a manifest's notice holds another", device.ErrCorrupt)
		}
	}
	return m, err
}
