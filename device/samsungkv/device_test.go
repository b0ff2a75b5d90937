//go:build linux && cgo

package samsungkv

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
)

func TestConformanceOnDouble(t *testing.T) {
	devicetest.Run(t, func(t *testing.T) device.Device { return openDouble(t, "") })
}

func numberedKeys(prefix string, n int) [][]byte {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "%s%d", prefix, i)
	}
	return keys
}

func countKeys(dev device.Device, prefix string) (n int, err error) {
	err = dev.List(device.Prefix([]byte(prefix)), func([]byte) error { n++; return nil })
	return n, err
}

func TestEveryResultCode(t *testing.T) {
	dev := openDouble(t, "")
	kinds := map[byte]error{
		0x02: device.ErrNoSpace, 0x04: device.ErrNoSpace, 0x0A: device.ErrLocked, 0x0F: device.ErrKeySize,
		0x10: device.ErrNotFound, 0x14: device.ErrValueSize, 0x17: device.ErrExists,
	}
	for _, when := range []string{"ctlS", "ctlC"} {
		for code := byte(1); code <= 0x19; code++ {
			key := append([]byte(when), code)
			_, retrieveErr := dev.Retrieve(key, nil)
			errs := []error{dev.Store(key, nil), retrieveErr}
			device.View(dev, [][]byte{key}, func(_ int, _ []byte, err error) { errs = append(errs, err) })
			for _, err := range errs {
				if err == nil || errors.Unwrap(err) != kinds[code] { //nolint:errorlint // no other kind may match
					t.Fatalf("%s %#x gave %v, want the kind %v", when, code, err, kinds[code])
				}
				if named := strings.Contains(err.Error(), "KVS_ERR_"); named != (code <= 0x18) {
					t.Errorf("%s %#x is reported as %q", when, code, err)
				}
			}
			if _, err := dev.Exist(key); (err == nil) != (code == 0x10) {
				t.Errorf("Exist with %s %#x: %v", when, code, err)
			}
			if err := dev.Delete(key); (err == nil) != (code == 0x10) {
				t.Errorf("Delete with %s %#x: %v", when, code, err)
			}
		}
	}
}

// The double completes nothing until 64 commands are in flight, so these end only if commands overlap.
func TestCommandsOverlapWithoutThreads(t *testing.T) {
	dev := openDouble(t, "")
	keys := numberedKeys("many", 500)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2)) // each processor takes a thread in any case
	threads := pprof.Lookup("threadcreate")
	before := threads.Count()

	must(t, dev.Store([]byte("ctlH\x40"), nil))
	var writers errgroup.Group
	for _, key := range keys {
		writers.Go(func() error { return dev.Store(key, key) })
	}
	must(t, writers.Wait())

	must(t, dev.Store([]byte("ctlH\x40"), nil))
	visits := 0
	device.View(dev, keys, func(i int, value []byte, err error) {
		if visits++; err != nil || !bytes.Equal(value, keys[i]) {
			t.Errorf("key %q: %q, %v", keys[i], value, err)
		}
	})
	if started := threads.Count() - before; visits != len(keys) || started >= 64 {
		t.Errorf("%d visits of %d keys, with %d new threads for 64 commands in flight", visits, len(keys), started)
	}
}

func TestValuesPastTheFirstBuffer(t *testing.T) {
	dev := openDouble(t, "")
	keys := numberedKeys("size", 200)
	size := func(i int) int { return driveReadSize - 100 + i }
	for i, key := range keys {
		must(t, dev.Store(key, bytes.Repeat([]byte{byte(i)}, size(i))))
	}
	visits := 0
	device.View(dev, keys, func(i int, value []byte, err error) {
		if visits++; err != nil || !bytes.Equal(value, bytes.Repeat([]byte{byte(i)}, size(i))) {
			t.Errorf("got %d bytes and %v, want %d bytes", len(value), err, size(i))
		}
	})
	if visits != len(keys) {
		t.Errorf("%d visits of %d keys", visits, len(keys))
	}
	// Each command now has a stale size that is larger than its next buffer.
	device.View(dev, numberedKeys("none", 200), func(_ int, _ []byte, err error) {
		if !errors.Is(err, device.ErrNotFound) {
			t.Errorf("an absent key gave %v", err)
		}
	})
}

func TestStalledVisitorHoldsUpNobody(t *testing.T) {
	dev := openDouble(t, "")
	device.View(dev, numberedKeys("none", 200), func(i int, _ []byte, _ error) {
		stored := make(chan error)
		go func() { stored <- dev.Store([]byte("other"), []byte{byte(i)}) }()
		must(t, <-stored)
	})
}

func TestCloseAfterVisitorPanics(t *testing.T) {
	dev := openDouble(t, "")
	defer func() {
		if recover() == nil {
			t.Error("the panic was lost")
		}
		must(t, dev.Close())
	}()
	device.View(dev, numberedKeys("none", 200), func(int, []byte, error) { panic("visitor") })
}

// The double aborts if an open or close overlaps another call, or finds a command in flight.
func TestOpenAndCloseBesideCommands(t *testing.T) {
	busy, other := openDouble(t, ""), newDrive(t, "")
	keys := numberedKeys("busy", 100)
	var workers sync.WaitGroup
	for _, key := range keys[:8] {
		workers.Go(func() {
			var err error
			for err == nil {
				device.View(busy, keys, func(int, []byte, error) {})
				if err = busy.Store(key, key); err == nil {
					_, err = countKeys(busy, "busy")
				}
			}
			if !errors.Is(err, device.ErrClosed) {
				t.Error(err)
			}
		})
	}
	for range 30 {
		must(t, mustOpen(t, other, device.OpenOrCreate).Close())
	}
	must(t, busy.Close())
	workers.Wait()
}

func TestLeftoverIterators(t *testing.T) {
	for _, c := range []struct {
		leftovers, remain byte
		prefix            string
	}{{3, 3, "mine"}, {3, 2, "oldB"}, {16, 15, "mine"}, {16, 15, "oldP"}} {
		dev := openDouble(t, fmt.Sprintf("leftovers=%d", c.leftovers))
		for _, key := range numberedKeys(c.prefix, 10) {
			must(t, dev.Store(key, nil))
		}
		if n, err := countKeys(dev, c.prefix); n != 10 || err != nil {
			t.Errorf("%+v: listed %d of 10 keys, %v", c, n, err)
		}
		if open, err := dev.Retrieve([]byte("ctlI"), nil); err != nil || open[0] != c.remain {
			t.Errorf("%+v: %v iterators remain, %v", c, open, err)
		}
	}
}

func TestListingsOfOnePrefixAtOnce(t *testing.T) {
	dev := openDouble(t, "")
	const n = 3000
	for _, key := range numberedKeys("same", n) {
		must(t, dev.Store(key, nil))
	}
	check := func() error {
		if got, err := countKeys(dev, "same"); got != n {
			return errors.Join(fmt.Errorf("listed %d of %d keys", got, n), err)
		}
		return nil
	}
	var listers errgroup.Group
	for range 20 {
		listers.Go(func() error {
			nested := sync.OnceValue(check)
			return errors.Join(check(), dev.List(device.Prefix([]byte("same")), func([]byte) error { return nested() }))
		})
	}
	must(t, listers.Wait())
}

func TestFullDrive(t *testing.T) {
	dev := openDouble(t, "capacity=10240")
	keys := numberedKeys("fill", 11)
	for _, key := range keys[:10] {
		must(t, dev.Store(key, []byte("x")))
	}
	if err := dev.Store(keys[10], nil); !errors.Is(err, device.ErrNoSpace) {
		t.Errorf("a store on a full drive: %v", err)
	}
	for _, key := range keys[:5] {
		must(t, dev.Delete(key))
	}
	if usage, err := dev.Usage(); err != nil || usage != (device.Usage{Used: 5120, Capacity: 10240}) {
		t.Errorf("usage %+v, %v", usage, err)
	}
	must(t, dev.Store(keys[10], nil))
}

func TestKeySpace(t *testing.T) {
	fresh := newDrive(t, "")
	for _, mode := range []device.Mode{device.OpenExisting, device.OpenReadOnly} {
		if _, err := Open(fresh, mode); !errors.Is(err, device.ErrNoStore) {
			t.Errorf("mode %d on a fresh drive: %v", mode, err)
		}
	}
	key := []byte("kept")
	for _, path := range []string{fresh, newDrive(t, "space=somebody-else")} {
		dev := mustOpen(t, path, device.OpenOrCreate)
		must(t, errors.Join(dev.Store(key, key), dev.Close()))

		dev = mustOpen(t, path, device.OpenReadOnly)
		_, claimErr := dev.Claim(device.ReadWrite)
		for _, err := range []error{dev.Store(key, nil), dev.Create(key, nil), dev.Delete(key), claimErr} {
			if !errors.Is(err, device.ErrReadOnly) {
				t.Errorf("a write to a read-only device: %v", err)
			}
		}
		if value, err := dev.Retrieve(key, nil); err != nil || !bytes.Equal(value, key) {
			t.Errorf("after reopening: %q, %v", value, err)
		}
	}
}

func TestSecondOpenerIsLockedOut(t *testing.T) {
	path := newDrive(t, "")
	must(t, os.Symlink(path, path+"-alias"))
	for _, name := range []string{path, path + "-alias"} {
		first, second := mustOpen(t, path, device.OpenOrCreate), mustOpen(t, name, device.OpenOrCreate)
		_, err := first.Claim(device.ReadWrite)
		must(t, err)
		if _, err := second.Claim(device.ReadWrite); !errors.Is(err, device.ErrLocked) {
			t.Errorf("a second claim through %s: %v", name, err)
		}
		must(t, first.Close())
		_, err = second.Claim(device.ReadWrite)
		must(t, errors.Join(err, second.Store([]byte("still open"), nil), second.Close()))
	}
}

func FuzzDecodeBatch(f *testing.F) {
	f.Add([]byte("\x05\x00\x00\x00abcde\x04\x00\x00\x00zzzz"), uint32(2))
	f.Add([]byte("abcdeabcdf"), uint32(2))
	f.Fuzz(func(t *testing.T, records []byte, count uint32) {
		err := decodeBatch(records, count, func(key []byte) error {
			if len(key) > 255 {
				t.Errorf("decoded the key %q", key)
			}
			return nil
		})
		if err != nil && !errors.Is(err, device.ErrCorrupt) {
			t.Error(err)
		}
	})
}
