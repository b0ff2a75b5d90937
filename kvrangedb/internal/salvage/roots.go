package salvage

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// Roots is the best manifest that a store has left.
type Roots struct {
	Head manifest.Head
	// Manifest is nil if there is none.
	Manifest *manifest.Manifest
	// Outdated is set if the store has changed since, in ways that replaying the manifest's log would not show.
	Outdated bool
	// Damage is why the ordinary way did not lead to it, or nil.
	Damage error
}

// Current returns what is known of the store as it is today. That has no index and no log if the roots are outdated.
func (r *Roots) Current() *manifest.Manifest {
	switch {
	case r.Manifest == nil:
		return &manifest.Manifest{Clean: true}
	case r.Outdated:
		return &manifest.Manifest{Clean: true, Family: r.Manifest.Family}
	}
	return r.Manifest
}

// FindRoots finds the newest manifest as an open would. If that fails, or is belied by later records, it looks for a
// manifest's body among the objects: a body needs no other record, and is the last object that was written for it.
func FindRoots(dev device.Device, store uint32, span int, records *Inventory) (Roots, error) {
	head, m, err := manifest.Newest(dev, record.NewObjects(dev, span, record.ID{}), store)
	if err == nil {
		err = checkIsNewest(dev, head, records)
	}
	if !storeerr.IsDamage(err) {
		return Roots{Head: head, Manifest: m}, err
	}
	roots := Roots{Damage: err}
	roots.Head.Body, roots.Manifest, err = findBody(dev, span, records)
	lastEpoch := max(1, records.last(record.Object).Epoch, records.last(record.Log).Epoch, records.last(record.Cold).Epoch)
	roots.Head.ID = record.ID{Kind: record.Manifest, Store: store, Epoch: lastEpoch}
	roots.Head.LastEpoch = lastEpoch
	roots.Outdated = roots.Manifest == nil || roots.hasLater(span, records)
	return roots, err
}

// checkIsNewest looks for what a lost record may hide. An epoch writes its first manifest before any pack.
func checkIsNewest(dev device.Device, head manifest.Head, records *Inventory) error {
	for _, id := range []record.ID{records.last(record.Log), records.last(record.Cold)} {
		if id.Epoch > head.ID.Epoch {
			return id.Damaged("belongs to an epoch whose manifests are missing")
		}
	}
	for id := range records.backward(record.Manifest) {
		if id.Compare(head.ID) <= 0 {
			break
		}
		switch body, err := id.Load(dev); {
		case err != nil && !isLost(err):
			return err
		case len(body) > 0: // else it is a fence
			return id.Damaged("follows a manifest that is missing")
		}
	}
	return nil
}

// findBody returns the newest object that is a manifest's body, or nil.
func findBody(dev device.Device, span int, records *Inventory) (record.Ref, *manifest.Manifest, error) {
	var body []byte
	var after record.ID
	for id := range records.backward(record.Object) {
		part, err := id.Load(dev)
		if isLost(err) {
			part, err = id.Copy().Load(dev)
		}
		if isLost(err) {
			continue
		}
		if err != nil {
			return record.Ref{}, nil, fmt.Errorf("look for a manifest: %w", err)
		}
		// All the parts of an object are full, but for its last.
		if len(part) != span || id.Plus(1) != after {
			body = nil
		}
		body, after = append(part, body...), id
		if m, err := manifest.Decode(body); err == nil {
			return record.Ref{Store: id.Store, Epoch: id.Epoch, Number: id.Number, Size: uint32(len(body))}, m, nil
		}
	}
	return record.Ref{}, nil, nil
}

func isLost(err error) bool { return storeerr.IsDamage(err) || errors.Is(err, device.ErrNotFound) }

// hasLater reports whether there are records that only a later manifest would account for.
func (r *Roots) hasLater(span int, records *Inventory) bool {
	body, m := r.Head.Body, r.Manifest
	objectEnd := body.Number + uint64(max(1, (int(body.Size)+span-1)/span))
	horizon := manifest.Horizon{Epoch: body.Epoch, Log: m.LogStart, Cold: m.ColdEnd, Object: objectEnd}
	lastLog := records.last(record.Log)
	isReplayed := !m.Clean && lastLog.Epoch == body.Epoch
	return horizon.Precedes(records.last(record.Object)) || horizon.Precedes(records.last(record.Cold)) ||
		horizon.Precedes(lastLog) && !isReplayed
}
