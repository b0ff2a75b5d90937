package manifest

import (
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// Head is the newest manifest of a store.
type Head struct {
	// ID has epoch 0 if the store has no manifest yet.
	ID   record.ID
	Body record.Ref
	// LastEpoch is the newest epoch that a writer has taken. Those after ID's have no manifest.
	LastEpoch uint32
}

// Find finds the newest manifest with a few reads. It lists the device only if both copies of a hint are lost.
func Find(dev device.Device, store uint32) (Head, error) {
	head, err := findByHints(dev, store)
	for i := 0; errors.Is(err, errRestless) && i < attempts; i++ {
		head, err = findByHints(dev, store)
	}
	var bad badHint
	if errors.As(err, &bad) {
		return findByListing(dev, store)
	}
	return head, err
}

type badHint struct{ error }

func needHint(dev device.Device, store, epoch uint32) (uint64, error) {
	n, err := readHint(dev, store, epoch)
	if errors.Is(err, device.ErrNotFound) || errors.Is(err, device.ErrCorrupt) {
		err = badHint{err}
	}
	return n, err
}

func lastEpoch(dev device.Device, store, from uint32) (uint32, error) {
	for ; ; from++ {
		if taken, err := isTaken(dev, store, from+1); !taken {
			return from, err
		}
	}
}

func findByHints(dev device.Device, store uint32) (Head, error) {
	root, err := needHint(dev, store, 0)
	if err != nil {
		return Head{}, err
	}
	head := Head{ID: record.ID{Kind: record.Manifest, Store: store}}
	if head.LastEpoch, err = lastEpoch(dev, store, uint32(root)); err != nil {
		return Head{}, err
	}
	for epoch := head.LastEpoch; epoch >= max(1, uint32(root)); epoch-- {
		hinted, err := needHint(dev, store, epoch)
		if err != nil {
			return Head{}, err
		}
		first := record.ID{Kind: record.Manifest, Store: store, Epoch: epoch, Number: max(1, hinted)}
		if err := head.probe(dev, first); err != nil {
			return Head{}, err
		}
		// A live writer may have deleted manifests during the probe, but only after moving its hint past them.
		if now, err := needHint(dev, store, epoch); err != nil {
			return Head{}, err
		} else if now != hinted && now > head.ID.Number {
			return Head{}, errRestless
		}
		if head.ID.Epoch != 0 {
			return head, nil
		}
		if hinted > 0 || epoch == uint32(root) {
			return Head{}, first.Damaged("is missing")
		}
	}
	return head, nil
}

// probe moves the head to the last of the manifests from id on.
func (h *Head) probe(dev device.Device, id record.ID) error {
	for ; ; id.Number++ {
		body, err := readSlot(dev, id)
		switch {
		case errors.Is(err, device.ErrNotFound):
			return nil
		case err != nil:
			return err
		case len(body) == 0:
			return nil
		}
		h.ID = id
		h.Body, err = decodeSlot(id, body)
		if err != nil {
			return err
		}
	}
}

func findByListing(dev device.Device, store uint32) (Head, error) {
	var ids []record.ID
	prefixes := []device.Prefix{record.Prefix(record.Manifest, store), record.Prefix(record.Manifest.Copy(), store)}
	err := device.ListMany(dev, prefixes, func(key []byte) error {
		if id, ok := record.ParseKey(key); ok {
			id.Kind = record.Manifest
			ids = append(ids, id)
		}
		return nil
	})
	if err != nil {
		return Head{}, err
	}
	slices.SortFunc(ids, record.ID.Compare)
	var head Head
	for _, id := range slices.Backward(ids) {
		if err := head.probe(dev, id); err != nil {
			return Head{}, err
		}
		if head.ID.Epoch != 0 {
			head.LastEpoch, err = lastEpoch(dev, store, ids[len(ids)-1].Epoch)
			return head, err
		}
	}
	return Head{}, hintID(store, 0).Damaged("leads to no manifest")
}

// Read reads the manifest. A store that has none is empty and clean.
func (h Head) Read(objects *record.Objects) (*Manifest, error) {
	if h.ID.Epoch == 0 {
		return &Manifest{Clean: true}, nil
	}
	body, err := objects.Peeking().Get(h.Body)
	if err != nil {
		return nil, err
	}
	return Decode(body)
}
