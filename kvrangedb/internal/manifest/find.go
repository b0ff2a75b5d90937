package manifest

// A manifest record holds the reference to its body, or nothing if it is a fence. Each epoch numbers its own from 1.
// An epoch's hint, made when a writer takes the epoch, names one of its manifests that is present, or 0. The root
// hint, which is epoch 0's, names an epoch that has a manifest, or 0. Hints may lag, so a reader probes on from them.

import (
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

func hintID(store, epoch uint32) record.ID {
	return record.ID{Kind: record.Hint, Store: store, Epoch: epoch}
}

func readHint(dev device.Device, store, epoch uint32) (uint64, error) {
	body, err := hintID(store, epoch).Load(dev)
	if err != nil {
		return 0, err
	}
	in := wire.NewReader(body)
	return in.Uint64(), in.Finish("hint")
}

// Head is the newest manifest of a store.
type Head struct {
	// ID has epoch 0 if the store has no manifest yet.
	ID   record.ID
	Body record.Ref
	// LastEpoch is the newest epoch that a writer has taken. Those after ID's have no manifest.
	LastEpoch uint32
}

// Find finds the newest manifest with a few reads. It lists the device only if a hint is damaged.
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
		id := hintID(store, from+1)
		if taken, err := dev.Exist(id.Key()); err != nil {
			return 0, id.Needed(err)
		} else if !taken {
			return from, nil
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
		body, err := id.Load(dev)
		switch {
		case errors.Is(err, device.ErrNotFound):
			return nil
		case err != nil:
			return err
		case len(body) == 0:
			return nil
		}
		in := wire.NewReader(body)
		h.ID, h.Body = id, record.ReadRef(in)
		if err := in.Finish(id.String()); err != nil {
			return err
		}
	}
}

func findByListing(dev device.Device, store uint32) (Head, error) {
	var ids []record.ID
	err := dev.List(record.Prefix(record.Manifest, store), func(key []byte) error {
		if id, ok := record.ParseKey(key); ok {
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
