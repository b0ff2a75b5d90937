package lsmindex

import (
	"errors"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func (f *fixture) untouched(do func()) {
	f.Helper()
	before := f.dev.Counters()
	do()
	if c := f.dev.Counters().Since(before); c.Writes+c.Deletes > 0 {
		f.Errorf("the device was changed: %+v", c)
	}
}

// rootWith returns the root of an empty index, as a later version might write it.
func rootWith(version int, fields ...wire.Field) []byte {
	start := wire.Fields(fields).Append(wire.Append([]byte(magic), version))
	const versionAndNoFields = 2
	return rootID.Wrap(nil, slices.Concat(start, root{span: minSpan}.encode(rootID)[record.ChecksumSize+len(magic)+versionAndNoFields:]))
}

func TestOtherThingsAreRefusedUntouched(t *testing.T) {
	for name, prepare := range map[string]func(device.Device) error{
		"a store": func(dev device.Device) error {
			db, err := kvrangedb.OpenDevice(dev, nil)
			if err != nil {
				return err
			}
			return db.Close()
		},
		"a store that has lost its superblock": func(dev device.Device) error {
			db, err := kvrangedb.OpenDevice(dev, nil)
			if err != nil {
				return err
			}
			return errors.Join(db.Close(), dev.Delete(rootID.Key()))
		},
		"an array's member": func(dev device.Device) error { return dev.Store([]byte(arraymember.Key), []byte("label")) },
		"a newer format":    func(dev device.Device) error { return dev.Store(rootID.Key(), rootWith(formatVersion+1)) },
		"a required field": func(dev device.Device) error {
			return dev.Store(rootID.Key(), rootWith(formatVersion, wire.Field{Tag: 101}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := &fixture{T: t, dev: newDevice(t, simkv.Config{})}
			f.must(prepare(f.dev))
			f.untouched(func() {
				for _, readOnly := range []bool{false, true} {
					_, err := Open(f.dev, &Options{ReadOnly: readOnly})
					f.wantErr(err, device.ErrIncompatible)
				}
			})
		})
	}
}

func TestAnOptionalFieldIsPassedOver(t *testing.T) {
	f := newFixture(t, 1, simkv.Config{})
	f.must(f.dev.Store(rootID.Key(), rootWith(formatVersion, wire.Field{Tag: 100, Value: []byte("later")})))
	f.reopen()
	f.commit(3, 10)
	f.verify()
}

func TestAStoreRefusesAnIndex(t *testing.T) {
	f := newFixture(t, 1, simkv.Config{})
	f.commit(3, 10)
	f.must(f.index.Close())
	f.untouched(func() {
		_, err := kvrangedb.OpenDevice(f.dev, nil)
		f.wantErr(err, device.ErrIncompatible)
	})
	f.must(f.dev.Delete(rootID.Key()))
	f.untouched(func() {
		_, err := kvrangedb.OpenDevice(f.dev, nil)
		f.wantErr(err, device.ErrCorrupt)
	})
}

func TestALostRootIsNotAnEmptyDevice(t *testing.T) {
	f := newFixture(t, 1, simkv.Config{})
	f.commit(3, 10)
	f.must(errors.Join(f.index.Close(), f.dev.Delete(rootID.Key()), f.dev.Delete(spareRootID.Key())))
	f.untouched(func() {
		_, err := Open(f.dev, nil)
		f.wantErr(err, device.ErrCorrupt)
	})
}

func TestReadingWritesAndListsNothing(t *testing.T) {
	_, err := Open(newDevice(t, simkv.Config{}), &Options{ReadOnly: true})
	f := newFixture(t, 1, simkv.Config{})
	f.wantErr(err, device.ErrNoStore)
	f.commit(20, 10)
	lists := f.dev.Counters().Lists
	f.reopen()
	f.untouched(func() {
		f.verify()
		f.must(f.index.Close())
		for range 2 { // readers share the device
			f.index, err = Open(f.dev, &Options{ReadOnly: true})
			f.must(err)
			f.verify()
			f.wantErr(f.index.Commit(new(Batch)), device.ErrReadOnly)
		}
		f.must(f.index.Close())
	})
	if f.dev.Counters().Lists != lists {
		t.Error("opening an index that was closed lists the device")
	}
}

func FuzzRoot(f *testing.F) {
	f.Add(rootWith(formatVersion, wire.Field{Tag: 2})[record.ChecksumSize:])
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := decodeRoot(rootID, rootID.Wrap(nil, body))
		if errors.Is(err, device.ErrCorrupt) || errors.Is(err, device.ErrIncompatible) {
			return
		}
		if again, againErr := decodeRoot(rootID, r.encode(rootID)); err != nil || againErr != nil || again != r {
			t.Errorf("%+v (%v) comes back as %+v (%v)", r, err, again, againErr)
		}
	})
}
