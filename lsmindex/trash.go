package lsmindex

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// trash is the records that the durable root does not need. It is only in memory: after a crash, sweep finds them.
type trash struct {
	objects *record.Objects
	// scanned is the replaced versions that scans may still read.
	scanned []*version
	items   []trashItem
}

type trashItem struct {
	records record.Extent
	// readers is the versions among scanned that have the records.
	readers []*version
}

func isUnread(v *version) bool { return v.scans.Load() == 0 }

// add takes the objects that old was the last version to need. No more scans of old may begin.
func (t *trash) add(old *version, obsolete []record.Ref) {
	t.scanned = slices.DeleteFunc(append(t.scanned, old), isUnread)
	for _, records := range t.objects.Extents(obsolete...) {
		item, first := trashItem{records: records}, records.First
		first.Kind = first.Kind.Original()
		for _, v := range t.scanned {
			if first.Compare(v.end) < 0 { // a long scan holds nothing that was written after its version
				item.readers = append(item.readers, v)
			}
		}
		t.items = append(t.items, item)
	}
}

// addUnused takes records that no version ever had.
func (t *trash) addUnused(records record.Extent) {
	t.items = append(t.items, trashItem{records: records})
}

// forgetScans lets empty delete what scans were holding.
func (t *trash) forgetScans() {
	for i := range t.items {
		t.items[i].readers = nil
	}
}

// empty deletes all that no scan can read. After an error it still has all of it.
func (t *trash) empty() error {
	var held []trashItem
	queue := t.objects.NewQueue()
	for _, item := range t.items {
		if slices.ContainsFunc(item.readers, func(v *version) bool { return !isUnread(v) }) {
			held = append(held, item)
			continue
		}
		for i := range uint64(item.records.Count) {
			queue.Delete(item.records.First.Plus(i))
		}
	}
	if err := queue.Wait(); err != nil {
		return err
	}
	t.items = held
	return nil
}

// sweep deletes every object on the device that neither current nor a scan needs.
func (t *trash) sweep(dev device.Device, current *version) error {
	needed := map[record.ID]bool{}
	need := func(records record.Extent) {
		for i := range uint64(records.Count) {
			needed[records.First.Plus(i)] = true
		}
	}
	for _, records := range t.objects.Extents(current.objects()...) {
		need(records)
	}
	for _, item := range t.items {
		need(item.records)
	}
	queue := t.objects.NewQueue()
	deleteUnneeded := func(key []byte) error {
		if id, ok := record.ParseKey(key); ok && !needed[id] {
			queue.Delete(id)
		}
		return queue.Err()
	}
	listErr := cmp.Or(dev.List(objectPrefix, deleteUnneeded), dev.List(copyPrefix, deleteUnneeded))
	if err := cmp.Or(queue.Wait(), listErr); err != nil {
		return fmt.Errorf("free the records that nothing needs: %w", err)
	}
	return nil
}
