package manifest

import (
	"bytes"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// SecureSuper sees to it that both copies of a superblock say what s does. Only a store's writer calls it.
func SecureSuper(dev device.Device, store uint32, s Super, repairs *record.Repairs) error {
	want := s.encode()
	for _, id := range bothCopies(superID(store)) {
		body, loadErr := load(dev, id)
		if loadErr == nil && bytes.Equal(body, want) {
			continue
		}
		if err := id.Save(dev, want); err != nil {
			return err
		}
		// A store that is new, or was just raised, has no second copy yet.
		isAbsent := errors.Is(loadErr, device.ErrNotFound)
		if storeerr.IsDamage(loadErr) || isAbsent && !id.Kind.IsCopy() {
			repairs.Note(loadErr)
		}
	}
	return nil
}

// Scrub reads both copies of every record from the superblock to the pages of the newest manifest, and repairs each
// from the other. No writer may be at work.
func Scrub(dev device.Device, objects *record.Objects, repairs *record.Repairs, head Head, m *Manifest) error {
	if head.Body.Class != record.Mirrored {
		return nil // it has format 1, or no manifest
	}
	read := func(id record.ID) ([]byte, error) {
		body, err := id.Load(dev)
		if errors.Is(err, device.ErrNotFound) {
			return nil, id.Needed(err)
		}
		return body, err
	}
	store := head.ID.Store
	var errs []error
	for _, id := range []record.ID{superID(store), hintID(store, 0), hintID(store, head.ID.Epoch), head.ID} {
		_, err := repairs.ReadMirrored(id, true, read)
		errs = append(errs, err)
	}
	for _, ref := range slices.Concat([]record.Ref{head.Body}, m.Directory, m.Ledger) {
		_, err := objects.Scrub(ref)
		errs = append(errs, err)
	}
	// A read that fails is not yet damage.
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil && !storeerr.IsDamage(err) }); i >= 0 {
		return errs[i]
	}
	return errors.Join(errs...)
}
