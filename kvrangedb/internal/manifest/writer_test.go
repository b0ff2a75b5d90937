package manifest

import (
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

var testSuper = Super{Version: Version, Shared: true, Seed: 7, Layout: pack.Layout{PackSize: 512, Span: 512}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) *simkv.Device {
	t.Helper()
	dev, err := simkv.NewMemory(simkv.Config{})
	must(t, err)
	must(t, errors.Join(CreateSuper(dev, 0, testSuper), SecureSuper(dev, 0, testSuper, nil)))
	return dev
}

func body(n uint64) record.Ref { return record.Ref{Epoch: 1, Number: n} }

// prepare returns the writer of the next epoch, which it has not taken yet.
func prepare(t *testing.T, dev device.Device) *Writer {
	t.Helper()
	head, err := Find(dev, 0)
	must(t, err)
	return NewWriter(dev, head, true)
}

// takeOver starts an epoch that writes a manifest for each body.
func takeOver(t *testing.T, dev device.Device, bodies ...uint64) *Writer {
	t.Helper()
	w := prepare(t, dev)
	must(t, w.Take())
	must(t, w.FenceEarlier())
	for _, n := range bodies {
		must(t, w.Commit(body(n)))
	}
	return w
}

// eachLoss runs a test for each record that setUp leaves, with that record removed, and with it garbled.
func eachLoss[T any](t *testing.T, setUp func(*testing.T, *simkv.Device) T, test func(*testing.T, *simkv.Device, T)) {
	sample := newStore(t)
	setUp(t, sample)
	for _, key := range sample.Keys() {
		id, _ := record.ParseKey(key)
		for _, removed := range []bool{true, false} {
			t.Run(fmt.Sprint(id, " removed ", removed), func(t *testing.T) {
				dev := newStore(t)
				made := setUp(t, dev)
				if removed {
					must(t, dev.Delete(key))
				} else {
					must(t, dev.Store(key, []byte("garbled")))
				}
				test(t, dev, made)
			})
		}
	}
}

func TestNoOneLostRecordHidesTheNewestManifest(t *testing.T) {
	eachLoss(t, func(t *testing.T, dev *simkv.Device) *Writer {
		takeOver(t, dev, 1, 2, 3)
		return takeOver(t, dev, 4, 5, 6, 7)
	}, func(t *testing.T, dev *simkv.Device, _ *Writer) {
		super, superErr := LoadSuper(dev, 0)
		head, err := Find(dev, 0)
		must(t, errors.Join(superErr, err))
		if super != testSuper || head.Body != body(7) || head.LastEpoch != 2 || dev.Counters().Lists > 0 {
			t.Errorf("found %+v and %+v, with %d listings", super, head, dev.Counters().Lists)
		}
	})
}

func TestNoOneLostRecordLetsAFencedWriterIn(t *testing.T) {
	type writers struct{ fenced, late *Writer }
	eachLoss(t, func(t *testing.T, dev *simkv.Device) writers {
		w := writers{takeOver(t, dev, 1, 2), prepare(t, dev)}
		takeOver(t, dev, 3, 4, 5, 6)
		return w
	}, func(t *testing.T, dev *simkv.Device, w writers) {
		superseded, err := Superseded(dev, 0, 1)
		commitErr, takeErr := w.fenced.Commit(body(99)), w.late.Take()
		if !superseded || !errors.Is(commitErr, storeerr.ErrFenced) || !errors.Is(takeErr, storeerr.ErrFenced) {
			t.Errorf("superseded: %v, %v; the old writer's manifest: %v; a second taker of the epoch: %v", superseded, err, commitErr, takeErr)
		}
		if head, err := Find(dev, 0); err != nil || head.Body != body(6) {
			t.Errorf("then the newest is %+v, %v", head, err)
		}
	})
}

func TestASlotThatAFailedCommitFilledGetsBothCopies(t *testing.T) {
	dev := newStore(t)
	w := takeOver(t, dev, 1)
	errInjected := errors.New("injected")
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op == simkv.OpCreate {
			return simkv.Fault{Err: errInjected, Applied: true}
		}
		return simkv.Fault{}
	})
	if err := w.Commit(body(2)); !errors.Is(err, errInjected) {
		t.Fatal(err)
	}
	// The hints stay behind, so that a reader must pass through the slot.
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op == simkv.OpStore {
			return simkv.Fault{Err: errInjected}
		}
		return simkv.Fault{}
	})
	must(t, w.Commit(body(3)))
	must(t, dev.Delete(record.ID{Kind: record.Manifest, Epoch: 1, Number: 2}.Key()))
	if head, err := Find(dev, 0); err != nil || head.Body != body(3) {
		t.Errorf("the newest is %+v, %v", head, err)
	}
}

func TestScrubBringsBackAnyOneRoot(t *testing.T) {
	eachLoss(t, func(t *testing.T, dev *simkv.Device) *record.Objects {
		objects := record.NewObjects(dev, testSuper.Layout.Span, record.ID{Kind: record.Object, Epoch: 1})
		m := Manifest{Ledger: []record.Ref{objects.PutMirrored(make([]byte, 700))}}
		ref := objects.PutMirrored(testSuper.Encode(&m))
		must(t, errors.Join(objects.Wait(), takeOver(t, dev).Commit(ref)))
		return objects
	}, func(t *testing.T, dev *simkv.Device, objects *record.Objects) {
		repairs := record.NewRepairs(dev, false, slog.New(slog.DiscardHandler))
		objects.Heal(repairs)
		for range 2 {
			head, m, err := Newest(dev, objects, 0)
			must(t, err)
			must(t, Scrub(dev, objects, repairs, head, m))
			if repairs.Count() != 1 {
				t.Fatalf("%d repairs", repairs.Count())
			}
		}
	})
}
