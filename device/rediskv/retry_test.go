package rediskv_test

import (
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
)

func TestRetries(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	proxy := redistest.NewProxy(s)
	dev, other := openDevice(t, proxy.Location()), openDevice(t, s.Location())
	same := []byte("same")
	// createAround runs meanwhile between a Create's first attempt, which the trap catches, and its second.
	createAround := func(key []byte, trap *redistest.Trap, meanwhile func()) error {
		result := begin(func() error { return dev.Create(key, same) })
		<-trap.Sprung
		meanwhile()
		trap.Release()
		return <-result
	}

	t.Run("a Create knows its own write", func(t *testing.T) {
		key := []byte("own")
		must(t, createAround(key, proxy.LoseReply(nameOf(key)), func() {
			wantErr(t, other.Create(key, same), device.ErrExists)
		}))
		wantErr(t, dev.Create(key, same), device.ErrExists)
	})
	t.Run("a Create knows another's equal value", func(t *testing.T) {
		key := []byte("other")
		err := createAround(key, proxy.Delay(nameOf(key)), func() { must(t, other.Create(key, same)) })
		wantErr(t, err, device.ErrExists)
	})
	t.Run("a Create that was overwritten cannot tell", func(t *testing.T) {
		key := []byte("overwritten")
		err := createAround(key, proxy.LoseReply(nameOf(key)), func() { must(t, other.Store(key, same)) })
		wantErr(t, err, rediskv.ErrUnavailable)
	})
	t.Run("a write that took effect is not ErrNoSpace", func(t *testing.T) {
		key := []byte("full")
		defer s.Do("config", "set", "maxmemory", 0)
		err := createAround(key, proxy.LoseReply(nameOf(key)), func() { s.Do("config", "set", "maxmemory", 1) })
		if wantErr(t, err, rediskv.ErrUnavailable, "OOM"); errors.Is(err, device.ErrNoSpace) {
			t.Fatal(err)
		}
		wantErr(t, dev.Store(key, nil), device.ErrNoSpace)
		must(t, errors.Join(dev.Delete(key), dev.Flush()))
	})

	impatient := openImpatient(t, proxy.Location("timeout=3s"))
	for name, late := range map[string]func(key []byte) error{
		"Store":  func(key []byte) error { return impatient.Store(key, []byte("late")) },
		"Delete": impatient.Delete,
	} {
		t.Run("a delayed "+name+" never lands", func(t *testing.T) {
			key := []byte(name)
			trap := proxy.Delay(nameOf(key))
			mustPersist(t, func() error { return late(key) })
			mustPersist(t, func() error { return impatient.Store(key, []byte("newer")) })
			trap.Release()
			wantValue(t, other, key, "newer")
		})
	}
}

func TestConcurrentCommandsSharePipelines(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev := openDevice(t, s.Location())
	keys := make([][]byte, 2000)
	roundTrips := func(what string, most int64, run func()) {
		before := s.Number("total_writes_processed")
		run()
		if got := s.Number("total_writes_processed") - before; got > most {
			t.Errorf("%d %s took %d replies, want at most %d", len(keys), what, got, most)
		}
	}
	roundTrips("stores", 400, func() {
		// The stores are concurrent only if the server answers more slowly than they start.
		s.Pause()
		var group errgroup.Group
		for i := range keys {
			keys[i] = fmt.Append(nil, i)
			group.Go(func() error { return dev.Store(keys[i], keys[i]) })
		}
		redistest.Eventually(t, "the stores to start", func() bool { return dev.Counters().Writes == uint64(len(keys)) })
		s.Resume()
		must(t, group.Wait())
	})
	roundTrips("reads", 50, func() {
		device.View(dev, keys, func(i int, value []byte, err error) {
			if err != nil || string(value) != string(keys[i]) {
				t.Fatalf("key %d holds %q: %v", i, value, err)
			}
		})
	})
}

func TestCloseRacesWithCommands(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev := openDevice(t, s.Location())
	var group errgroup.Group
	for _, call := range []func() error{
		func() error { return dev.Store([]byte("key"), nil) },
		func() error { return dev.List(device.Prefix{}, func([]byte) error { return nil }) },
		func() error { _, err := dev.Usage(); return err },
		dev.Flush,
	} {
		group.Go(func() (err error) {
			for err == nil {
				err = call()
			}
			if errors.Is(err, device.ErrClosed) {
				return nil
			}
			return err
		})
	}
	redistest.Eventually(t, "some writes", func() bool { return dev.Counters().Writes > 10 })
	must(t, errors.Join(dev.Close(), group.Wait()))
	redistest.Eventually(t, "the connections to close", func() bool { return s.Number("connected_clients") == 1 })
}
