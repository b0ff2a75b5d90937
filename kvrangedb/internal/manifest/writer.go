package manifest

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// Writer writes the manifests of one epoch. It is for one goroutine at a time.
//
// A manifest is deleted only once a flushed hint has passed it, so probing from a hint meets no gap.
type Writer struct {
	dev    device.Device
	shared bool
	next   record.ID
	// The manifest that the last stored hint names, and the oldest that is not deleted.
	hinted, oldest uint64
	// The records of earlier epochs that can go once the root hint names this one.
	inherited          []record.ID
	taken, rootIsMoved bool
}

// NewWriter prepares the epoch after head's last. It writes nothing yet.
func NewWriter(dev device.Device, head Head, shared bool) *Writer {
	w := &Writer{dev: dev, shared: shared, next: head.ID, oldest: 1}
	w.next.Epoch, w.next.Number = head.LastEpoch+1, 1
	w.inherit(head)
	return w
}

func (w *Writer) inherit(head Head) {
	if head.ID.Epoch == 0 {
		return
	}
	// A clean close leaves one manifest, or two if the power fails just then. The sweep finds any others.
	w.inherited = []record.ID{head.ID}
	if head.ID.Number > 1 {
		w.inherited = append(w.inherited, head.ID.Plus(^uint64(0)))
	}
	// A shared store keeps its hints, as they are what stops a paused writer from taking an epoch again.
	if !w.shared {
		w.inherited = append(w.inherited, hintID(head.ID.Store, head.ID.Epoch))
	}
}

// Head returns the manifest that the last Commit to succeed wrote.
func (w *Writer) Head() record.ID { return w.next.Plus(^uint64(0)) }

// Undeleted returns the number of this epoch's oldest manifest that is not deleted, and whether earlier epochs have one.
func (w *Writer) Undeleted() (oldest uint64, hasInherited bool) {
	return w.oldest, len(w.inherited) > 0
}

// Take claims the epoch, unless that is done. It must succeed before anything of the epoch is written. In a shared
// store it returns storeerr.ErrFenced if another writer was quicker.
func (w *Writer) Take() error {
	if w.taken {
		return nil
	}
	id := hintID(w.next.Store, w.next.Epoch)
	// Were this hint to outlast the one before it, whoever took that epoch again would think itself fenced.
	if w.shared {
		if err := w.dev.Flush(); err != nil {
			return fmt.Errorf("flush before %v: %w", id, err)
		}
	}
	for _, id := range bothCopies(id) {
		err := id.On(w.dev).Create(id.Key(), id.Wrap(nil, wire.Append(nil, 0)))
		switch exists := errors.Is(err, device.ErrExists); {
		case exists && w.shared:
			return fmt.Errorf("write %v: %w", id, storeerr.ErrFenced)
		case err != nil && !exists:
			return fmt.Errorf("write %v: %w", id, err)
		}
	}
	w.taken = true
	return nil
}

// Commit flushes the device, then makes the manifest whose body is given the durable head. After an error it may
// be the head or not, and what it names must stay until another Commit succeeds. A fence gives storeerr.ErrFenced.
func (w *Writer) Commit(body record.Ref) error {
	if err := w.Tidy(); err != nil {
		return err
	}
	if err := w.fillNextSlot(encodeSlot(body)); err != nil {
		return err
	}
	if err := w.dev.Flush(); err != nil {
		return fmt.Errorf("flush %v: %w", w.next, err)
	}
	// Hints only save probes and free manifests, so one that fails can wait for the next commit.
	if w.storeHint(w.next.Epoch, w.next.Number) {
		w.hinted = w.next.Number
		w.rootIsMoved = w.rootIsMoved || w.storeHint(0, uint64(w.next.Epoch))
	}
	w.next.Number++
	return nil
}

// fillNextSlot passes over the slots that earlier attempts filled, though they failed.
func (w *Writer) fillNextSlot(body []byte) error {
	for ; ; w.next.Number++ {
		fillErr := fillSlot(w.dev, w.next, body)
		if !errors.Is(fillErr, storeerr.ErrFenced) {
			return fillErr
		}
		present, err := readSlot(w.dev, w.next)
		if err != nil {
			return err
		}
		if len(present) == 0 {
			return fillErr // a fence
		}
		// A slot with one copy would be a gap if that were lost.
		if err := fillSlot(w.dev, w.next, present); err != nil {
			return err
		}
	}
}

func (w *Writer) storeHint(epoch uint32, value uint64) bool {
	return storeHint(w.dev, w.next.Store, epoch, value) == nil
}

// Tidy flushes the device, and then deletes the manifests that the hints have passed.
func (w *Writer) Tidy() error {
	if err := w.dev.Flush(); err != nil {
		return fmt.Errorf("flush before %v: %w", w.next, err)
	}
	for id := w.next; w.oldest < w.hinted; w.oldest++ {
		id.Number = w.oldest
		if deleteBoth(w.dev, id) != nil {
			break // the next call tries again
		}
	}
	for w.rootIsMoved && len(w.inherited) > 0 && deleteBoth(w.dev, w.inherited[0]) == nil {
		w.inherited = w.inherited[1:]
	}
	return nil
}

// Passed reports whether id is a manifest or a hint that can go once the device has been flushed.
func (w *Writer) Passed(id record.ID) bool {
	kind := id.Kind.Original()
	if w.shared || kind != record.Manifest && kind != record.Hint {
		return false
	}
	return w.rootIsMoved && id.Epoch != 0 && id.Epoch < w.next.Epoch
}
