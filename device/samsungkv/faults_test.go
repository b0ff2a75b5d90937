//go:build linux && cgo

package samsungkv

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/storetest"
)

func TestRefusedExistIsAnError(t *testing.T) {
	const sysIO = 0x13
	if _, err := openDouble(t, "").Exist(append([]byte("ctlS"), sysIO)); !errors.Is(err, result(sysIO)) {
		t.Errorf("got %v", err)
	}
}

func TestOpenGivesUpOnAStuckLibrary(t *testing.T) {
	other, path := openDouble(t, ""), newDrive(t, "noexist")
	defer func(before time.Duration) { openTimeout = before }(openTimeout)
	openTimeout = time.Millisecond
	for range 2 {
		if _, err := Open(path, device.OpenOrCreate); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	}
	must(t, other.Store([]byte("still works"), nil))
}

func TestKeySpaceOfAFullDrive(t *testing.T) {
	path := newDrive(t, "capacity=1024")
	dev := mustOpen(t, path, device.OpenOrCreate)
	must(t, errors.Join(dev.Store([]byte("last"), nil), dev.Close()))
	for _, path := range []string{path, newDrive(t, "capacity=1")} {
		_, err := Open(path, device.OpenOrCreate)
		if !errors.Is(err, device.ErrNoSpace) || !strings.Contains(err.Error(), "stores a record") {
			t.Errorf("got %v, want an error that says why opening needs room", err)
		}
	}
}

// The store must never leave a drive so full that the library cannot open it.
func TestFullStoreReopens(t *testing.T) {
	path := newDrive(t, "capacity=8000000")
	value := bytes.Repeat([]byte("v"), 700)
	key := func(i int) []byte { return fmt.Append(nil, "key", i) }
	stored := 0
	for range 3 {
		db, err := kvrangedb.Open("samsung:"+path, nil)
		must(t, err)
		for err == nil {
			if err = errors.Join(db.Put(key(stored), value), db.Sync()); err == nil {
				stored++
			}
		}
		if !errors.Is(err, device.ErrNoSpace) {
			t.Fatal(err)
		}
		if got, err := db.Get(key(stored - 1)); !bytes.Equal(got, value) {
			t.Errorf("Get of the last key gave %d bytes and %v", len(got), err)
		}
		must(t, db.Close())
	}
}

func TestListingWhoseIteratorIsGone(t *testing.T) {
	dev := openDouble(t, "autoclose")
	must(t, dev.Store([]byte("mine key"), nil))
	if n, err := countKeys(dev, "mine"); n != 1 || err != nil {
		t.Errorf("listed %d keys, %v", n, err)
	}
}

func TestCapacityThatNoDriveHas(t *testing.T) {
	dev := openDouble(t, fmt.Sprint("capacity=", uint64(math.MaxUint64)))
	if usage, err := dev.Usage(); usage != (device.Usage{}) || err != nil {
		t.Errorf("usage %+v, %v", usage, err)
	}
}

func TestStoreHistoryOnDouble(t *testing.T) {
	history := storetest.History{Seed: 1, Steps: 2000, Keys: 500, Options: kvrangedb.Options{MemtableSize: 16 << 10}}
	history.Run(t, openDouble(t, ""))
}
