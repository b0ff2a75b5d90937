package kvrangedb

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// familySimulation splits, merges and checkpoints stores, and cuts the power in the middle.
type familySimulation struct {
	*simulation
	all    contents
	stores []*DB
	// What each checkpoint that was ever begun must hold, if it exists; and whether it must or must not.
	checkpoints map[string]contents
	mustExist   map[string]bool
}

var (
	storeNames      = []string{"", "a", "b", "c"}
	checkpointNames = []string{"x", "y"}
)

func (f *familySimulation) open(name string, readOnly bool) (*DB, error) {
	opts := f.opts
	opts.Name, opts.MustExist, opts.ReadOnly = name, true, readOnly
	return f.simulation.open(opts)
}

// reopen opens whichever stores exist, in any order, and checks that each key is in exactly one.
func (f *familySimulation) reopen(readOnly bool) error {
	found, names := contents{}, slices.Clone(storeNames)
	f.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	f.stores = nil
	for _, name := range names {
		db, err := f.open(name, readOnly)
		if errors.Is(err, ErrNoStore) {
			continue
		} else if err != nil {
			return fmt.Errorf("open %q: %w", name, err)
		}
		f.db, f.stores = db, append(f.stores, db)
		own, err := readContents(db)
		if err = errors.Join(err, f.check()); err != nil {
			return fmt.Errorf("store %q: %w", name, err)
		}
		maps.Copy(found, own)
	}
	if err := f.checkRanges(); err != nil {
		return err
	}
	if !maps.Equal(found, f.all) {
		return errors.New(difference(found, f.all))
	}
	return f.checkCheckpoints()
}

func (f *familySimulation) checkRanges() error {
	slices.SortFunc(f.stores, func(a, b *DB) int {
		return bytes.Compare(a.states.Current().Bounds.Start, b.states.Current().Bounds.Start)
	})
	var end []byte
	for i, db := range f.stores {
		if !bytes.Equal(db.states.Current().Bounds.Start, end) || (db.states.Current().Bounds.End == nil) != (i == len(f.stores)-1) {
			return fmt.Errorf("store %q has the %v, after %q", db.opts.Name, KeyRange(db.states.Current().Bounds), end)
		}
		end = db.states.Current().Bounds.End
	}
	return nil
}

func (f *familySimulation) checkCheckpoints() error {
	for _, name := range checkpointNames {
		db, err := f.open(name, true)
		if must, known := f.mustExist[name]; known && must != (err == nil) || err != nil && !errors.Is(err, ErrNoStore) {
			return fmt.Errorf("checkpoint %q should exist (%v), and opening gives %w", name, must, err)
		}
		if f.mustExist[name] = err == nil; err == nil {
			found, err := readContents(db)
			if err = errors.Join(err, db.Close()); err != nil || !maps.Equal(found, f.checkpoints[name]) {
				return fmt.Errorf("checkpoint %q: %s: %w", name, difference(found, f.checkpoints[name]), err)
			}
		}
	}
	return nil
}

func (f *familySimulation) write() error {
	for range f.IntN(120) {
		w := modelWrite{key: f.Key(), value: f.Value(), put: f.IntN(4) > 0}
		f.all.apply([]modelWrite{w})
		accepted := 0
		for _, db := range f.stores {
			err := db.Delete(w.key)
			if w.put {
				err = db.Put(w.key, w.value)
			}
			if err == nil {
				accepted++
			} else if !errors.Is(err, ErrKeyRange) {
				return err
			}
		}
		if accepted != 1 {
			return fmt.Errorf("%d stores took key %q", accepted, w.key)
		}
	}
	var err error
	for _, db := range f.stores {
		err = errors.Join(err, db.Sync())
	}
	return err
}

func (f *familySimulation) change() error {
	ctx, i := context.Background(), f.IntN(len(f.stores))
	db, checkpoint := f.stores[i], oneOf(f.Gen, checkpointNames...)
	switch f.IntN(6) {
	case 0, 1:
		name := oneOf(f.Gen, storeNames...)
		if slices.ContainsFunc(f.stores, func(db *DB) bool { return db.opts.Name == name }) {
			return nil
		}
		if err := db.Split(ctx, f.Key(), name); !errors.Is(err, ErrKeyRange) {
			return err
		}
	case 2:
		if j := i + oneOf(f.Gen, -1, 1); j >= 0 && j < len(f.stores) {
			if err := f.stores[j].Close(); err != nil {
				return err
			}
			return db.Merge(ctx, f.stores[j].opts.Name)
		}
	case 3:
		exists := f.mustExist[checkpoint]
		delete(f.mustExist, checkpoint)
		change := db.DropCheckpoint
		if !exists {
			change, f.checkpoints[checkpoint] = db.Checkpoint, maps.Clone(f.all)
			maps.DeleteFunc(f.checkpoints[checkpoint], func(key, _ string) bool { return !db.states.Current().Bounds.Contains([]byte(key)) })
		}
		err := change(ctx, checkpoint)
		if err == nil {
			f.mustExist[checkpoint] = !exists
		}
		return err
	default:
		return db.Compact(ctx)
	}
	return nil
}

func (f *familySimulation) closeAll() (err error) {
	for _, db := range f.stores {
		if !db.states.Closed() {
			err = errors.Join(err, db.Close())
		}
	}
	return err
}

func simulateFamily(seed uint64) (err error) {
	f := &familySimulation{all: contents{}, checkpoints: map[string]contents{}, mustExist: map[string]bool{}}
	if f.simulation, err = newSharedSimulation(seed); err == nil {
		err = f.recover(false)
	}
	f.stores = []*DB{f.db}
	for round := 0; round < 30 && err == nil; round++ {
		if err = f.write(); err != nil {
			break
		}
		f.rig.arm(f.IntN(oneOf(f.Gen, 60, 200, 2000)), oneOf(f.Gen, 0, 0, 0, 0.01))
		err = errors.Join(f.try(f.change), f.try(f.closeAll), f.crash())
		if err == nil && f.IntN(3) == 0 {
			err = errors.Join(f.reopen(true), f.closeAll())
		}
		if err == nil {
			err = f.reopen(false)
		}
		if err != nil {
			err = fmt.Errorf("round %d: %w", round, err)
		}
	}
	if err != nil {
		return err
	}
	return f.empty()
}

// empty deletes everything, after which no pack may be left.
func (f *familySimulation) empty() (err error) {
	ctx := context.Background()
	for name, exists := range f.mustExist {
		if exists {
			err = errors.Join(err, f.stores[0].DropCheckpoint(ctx, name))
		}
	}
	for _, db := range f.stores {
		err = errors.Join(err, db.sweep(), db.DeleteRange(nil, nil), db.Compact(ctx))
	}
	for _, key := range f.rig.drives[0].Keys() {
		value, _ := f.rig.dev.Retrieve(key, nil)
		if id, _ := record.ParseKey(key); id.Kind == record.Cold || id.Kind == record.Log && len(value) > pack.HeaderSize {
			return errors.Join(err, fmt.Errorf("%v is left in an empty family", id))
		}
	}
	return err
}

func TestSplitsMergesAndCheckpointsAreAtomic(t *testing.T) { forSeeds(t, 40, simulateFamily) }

func TestSplitCopiesNoValues(t *testing.T) {
	keys := uint64(1_000_000)
	if testing.Short() {
		t.Skip("it takes a million keys")
	}
	ctx := context.Background()
	dev, _ := simkv.NewMemory(simkv.Config{})
	must := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	left, err := OpenDevice(dev, &Options{Shared: true})
	must(err)
	defer left.Close()
	key := func(i uint64) []byte {
		return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, i*0x9E3779B97F4A7C15), i)
	}
	for i := range keys {
		must(left.Put(key(i), make([]byte, 100)))
	}
	must(left.Compact(ctx))
	full, before, cut := left.Space().Used, dev.Counters(), []byte{0x77, 0x33}
	must(left.Split(ctx, cut, "right"))
	written := dev.Counters().Since(before).BytesWritten
	t.Logf("splitting %d bytes wrote %d (%.2f%%)", full, written, 100*float64(written)/float64(full))
	if written*100 >= uint64(full) {
		t.Errorf("that is 1%% or more")
	}

	right, err := OpenDevice(dev, &Options{Name: "right", MustExist: true})
	must(err)
	defer right.Close()
	for i := uint64(0); i < keys; i += 997 {
		owner, other := left, right
		if bytes.Compare(key(i), cut) >= 0 {
			owner, other = right, left
		}
		_, ownerErr := owner.Get(key(i))
		if _, err := other.Get(key(i)); ownerErr != nil || !errors.Is(err, ErrKeyRange) {
			t.Fatalf("key %x: its store gives %v, and the other %v", key(i), ownerErr, err)
		}
	}
	family, err := right.Family()
	must(err)
	if len(family) != 2 || family[1].Name != "right" || !index.Range(family[1].Keys).Contains(cut) {
		t.Errorf("the family is %v", family)
	}
	must(errors.Join(left.DeleteRange(nil, nil), left.Compact(ctx), right.DeleteRange(nil, nil), right.Compact(ctx)))
	t.Logf("emptied, the device has %d bytes", right.Space().Used)
	if used := right.Space().Used; used > 16<<10 {
		t.Errorf("that is not nearly empty")
	}
}

func TestHandoverMistakes(t *testing.T) {
	ctx := context.Background()
	dev, db, _ := sharedPair(t, Options{}, realWorld)
	unshared, err := Open("mem:", nil)
	if err = errors.Join(err, db.Split(ctx, []byte("m"), "upper"), db.Split(ctx, []byte("f"), "middle"), db.Checkpoint(ctx, "saved")); err != nil {
		t.Fatal(err)
	}
	defer unshared.Close()
	middle, err := OpenDevice(dev, &Options{Name: "middle", Lease: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	defer middle.Close()
	_, writeCheckpoint := OpenDevice(dev, &Options{Name: "saved"})
	_, readUnknown := OpenDevice(dev, &Options{Name: "unknown", ReadOnly: true})
	for what, c := range map[string]struct{ got, want error }{
		"splitting an unshared store":     {unshared.Split(ctx, []byte("k"), "n"), ErrOptions},
		"splitting into itself":           {db.Split(ctx, []byte("b"), ""), ErrOptions},
		"splitting into a store":          {db.Split(ctx, []byte("b"), "upper"), ErrNotEmpty},
		"splitting outside the range":     {db.Split(ctx, []byte("z"), "n"), ErrKeyRange},
		"merging a store that is not one": {db.Merge(ctx, "n"), ErrNoStore},
		"merging no neighbour":            {db.Merge(ctx, "upper"), ErrKeyRange},
		"merging a store in use":          {db.Merge(ctx, "middle"), ErrLocked},
		"merging a checkpoint":            {db.Merge(ctx, "saved"), ErrReadOnly},
		"dropping a store":                {db.DropCheckpoint(ctx, "upper"), ErrOptions},
		"writing a checkpoint":            {writeCheckpoint, ErrReadOnly},
		"reading an unknown name":         {readUnknown, ErrNoStore},
		"putting the other side's key":    {db.Put([]byte("z"), nil), ErrKeyRange},
		"putting its own key":             {db.Put([]byte("c"), nil), nil},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s gives %v, want %v", what, c.got, c.want)
		}
	}
}

// splitPair returns a store that has split off the keys from "m" on, where "pear" is, as "upper".
func splitPair(t *testing.T) (*simkv.Device, *DB) {
	t.Helper()
	dev, _ := simkv.NewMemory(simkv.Config{})
	db, err := OpenManual(dev, &Options{Shared: true})
	if err == nil {
		err = errors.Join(db.Put([]byte("pear"), []byte("green")), db.Split(context.Background(), []byte("m"), "upper"))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return dev, db
}

func isManifestOf(c simkv.Command, store uint32) bool {
	id, _ := record.ParseKey(c.Key)
	return c.Op == simkv.OpCreate && id.Kind == record.Manifest && id.Store == store
}

func TestARangeDeleteDuringAMergeSparesTheNeighbour(t *testing.T) {
	dev, db := splitPair(t)
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		if isManifestOf(c, 0) && db.catalog.Family().Handover.Outcome == manifest.Undecided {
			dev.SetHook(nil)
			return simkv.Fault{Err: db.DeleteRange(nil, nil)}
		}
		return simkv.Fault{}
	})
	_ = db.Put([]byte("apple"), nil) // so that the delete needs no new budget
	err := db.Merge(context.Background(), "upper")
	if got, getErr := db.Get([]byte("pear")); err != nil || string(got) != "green" {
		t.Errorf("Merge gives %v, and then the neighbour's key %q, %v", err, got, getErr)
	}
}

func TestAMergeTakesNoWritesUntilItIsDurable(t *testing.T) {
	dev, db := splitPair(t)
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		if isManifestOf(c, 0) && db.catalog.Family().Handover.Outcome == manifest.Committed {
			return simkv.Fault{Err: errInjected}
		}
		return simkv.Fault{}
	})
	mergeErr := db.Merge(context.Background(), "upper")
	if err := db.Put([]byte("pear"), nil); !errors.Is(mergeErr, errInjected) || !errors.Is(err, ErrKeyRange) {
		t.Errorf("Merge gives %v, and then a Put of the neighbour's key %v", mergeErr, err)
	}
	dev.SetHook(nil)
	if err := errors.Join(db.Compact(context.Background()), db.Put([]byte("pear"), nil)); err != nil {
		t.Errorf("once the device works again: %v", err)
	}
}
