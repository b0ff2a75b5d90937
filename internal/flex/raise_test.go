package flex

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func withField(tag wire.Tag) []byte {
	return wire.Fields{{Tag: tag, Value: []byte("later")}}.Append([]byte{FormatVersion})
}

// spaceWithPreamble returns a space whose head starts as another release would write it, and its contents.
func spaceWithPreamble(t *testing.T, preamble []byte, size int) (*fixture, *kvtest.Store, []byte) {
	store, model := kvtest.New(), randomBytes(newRand(1), size)
	f := newFixture(t, store, defaultTuning, 0)
	f.writeExtents(model, 1000) // so many that the next change of a large space goes to its log
	setRecord(f, f.appendKey(nil, headName), slices.Concat(preamble, f.storedHead().body))
	f.reopen(UnknownSize)
	store.TakeCounts()
	return f, store, model
}

func (f *fixture) storedHead() head {
	f.Helper()
	h, err := f.readHead(new(buffer))
	f.must(err)
	return h
}

func TestAnOutdatedHeadDoesNotOutlastAChange(t *testing.T) {
	for _, preamble := range [][]byte{{1}, withField(100)} {
		for _, size := range []int{500, 2 * RecordSize} {
			f, store, model := spaceWithPreamble(t, preamble, size)
			f.expect(model)
			f.expectSound()
			store.FailNextApply(device.ErrNoSpace)
			err := f.Update(f.batch, func(tx *Tx) error { return tx.WriteAt([]byte("lost"), 0) })
			if !errors.Is(err, device.ErrNoSpace) || !f.storedHead().outdated {
				t.Fatalf("the head %x did not outlast reads and a change that gave %v", preamble, err)
			}

			f.write([]byte("new"), 0)
			if f.storedHead().outdated || (size > SmallSize && f.index.logRecords == 0) {
				t.Errorf("%d bytes: the head %x is still there, or the change was not logged", size, preamble)
			}
			f.reopen(UnknownSize)
			f.expect(append([]byte("new"), model[3:]...))
			f.expectSound()
		}
	}
}

func TestRaiseCostsOneRecordAtAnySize(t *testing.T) {
	for _, size := range []int{500, 2 * RecordSize, 100 * RecordSize} {
		f, store, model := spaceWithPreamble(t, []byte{1}, size)
		store.SetCapacity(store.Space().Used)
		from, err := f.Raise()
		again, againErr := f.Raise()
		f.must(errors.Join(err, againErr))
		if c := store.TakeCounts(); from != 1 || again != 0 || c.Gets != 2 || c.Puts != 1 || c.Iters != 0 {
			t.Errorf("%d bytes: raised from %d and then from %d, with %+v", size, from, again, c)
		}
		f.expect(model)
		f.expectSound()
	}
}

func TestWhatIsNewerIsLeftAlone(t *testing.T) {
	for _, preamble := range [][]byte{{FormatVersion + 1}, wire.Append(nil, 1000), withField(101)} {
		f, store, _ := spaceWithPreamble(t, preamble, 500)
		_, readErr := f.ReadAt(make([]byte, 1), 0)
		_, repairErr := f.Repair(t.Context())
		_, raiseErr := f.Raise()
		writeErr := f.Update(f.batch, func(tx *Tx) error { return tx.WriteAt(bytes.Repeat([]byte{1}, 500), 0) })
		for _, err := range []error{readErr, repairErr, raiseErr, writeErr} {
			if !errors.Is(err, device.ErrIncompatible) || store.TakeCounts().Applies > 0 {
				t.Errorf("the head %x gave %v, or was changed", preamble, err)
			}
		}
	}
}
