package rediskv_test

// A hosted service gives one address, and moves it from server to server.

import (
	"errors"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const hideConfig = `rename-command CONFIG ""`

// service is a master and its replica, behind one address.
type service struct {
	*redistest.Proxy
	master, replica *redistest.Server
}

func startService(t *testing.T, settings ...string) *service {
	t.Helper()
	s := &service{master: startServer(t, settings...), replica: startServer(t, settings...)}
	s.replica.Follow(s.master)
	s.Proxy = redistest.NewProxy(s.master)
	return s
}

// swap exchanges the roles and moves the address. Open connections stay with the old master.
func (s *service) swap() {
	s.replica.Do("replicaof", "no", "one")
	s.master.Follow(s.replica)
	s.master, s.replica = s.replica, s.master
	s.MoveTo(s.master)
}

func TestWritesResumeAfterReadOnly(t *testing.T) {
	t.Parallel()
	s, silent := startServer(t), startServer(t)
	silent.Pause() // so that its replica keeps the data that it has
	dev, key := openDevice(t, s.Location()), []byte("key")
	// Each try is a race with the check of the role that comes once a second.
	redistest.Eventually(t, "a READONLY reply", func() bool {
		must(t, dev.Store(key, nil))
		s.Do("replicaof", "127.0.0.1", silent.Port)
		logins := s.Info("cmdstat_client|id")
		stored := begin(func() error { return dev.Store(key, []byte("resumed")) })
		redistest.Eventually(t, "an attempt", func() bool {
			return s.Info("errorstat_READONLY") != "" || s.Info("cmdstat_client|id") != logins
		})
		s.Do("replicaof", "no", "one")
		must(t, <-stored)
		return s.Info("errorstat_READONLY") != ""
	})
	wantValue(t, dev, key, "resumed")
}

func TestWritesLeaveAMasterThatRefusesThem(t *testing.T) {
	t.Parallel()
	s := startService(t)
	dev, key := openDevice(t, s.Location()), []byte("key")
	must(t, dev.Store(key, nil))
	// The old master is cut off from its replica, and never learns that it has been replaced.
	s.replica.Do("replicaof", "no", "one")
	s.master.Do("config", "set", "min-replicas-to-write", 2)
	s.MoveTo(s.replica)
	must(t, errors.Join(dev.Store(key, key), dev.Flush()))
	if got := s.replica.Do("get", nameOf(key)); got != "\x01key" {
		t.Errorf("the new master holds %q", got)
	}
}

func TestEveryConnectionFollowsAnAddressThatMoves(t *testing.T) {
	t.Parallel()
	s := startService(t)
	dev, key := openDevice(t, s.Location()), []byte("key0")
	use := func(value string) {
		t.Helper()
		must(t, errors.Join(dev.Store(key, []byte(value)), dev.Flush()))
		wantValue(t, dev, key, value)
		listed := 0
		must(t, dev.List(device.Prefix(key), func([]byte) error { listed++; return nil }))
		if got := s.master.Do("get", nameOf(key)); listed == 0 || got != "\x01"+value {
			t.Fatalf("the master holds %q, and %d keys are listed", got, listed)
		}
	}
	use("first")

	// Reads and flushes must find the way with no write to lead them.
	s.swap()
	wantValue(t, dev, key, "first")
	must(t, dev.Flush())
	use("moved")

	s.swap()
	s.master.Do("config", "set", "maxmemory", 1<<30)
	if usage, err := dev.Usage(); err != nil || usage.Capacity == 0 {
		t.Errorf("the usage %+v is not the master's: %v", usage, err)
	}
	use("moved back")
}

func TestLosslessFailoverCarriesOn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ setting, accept string }{
		"unchecked": {hideConfig, "accept=unchecked"},
		"no file":   {"appendonly no", "accept=data-loss"},
	} {
		t.Run(name, func(t *testing.T) {
			s := startService(t, c.setting)
			db := openStore(t, s.Location(c.accept), kvrangedb.Options{})
			dev := openDevice(t, s.Location(c.accept, "prefix=idle"))
			must(t, errors.Join(dev.Store([]byte("key"), nil), db.Apply(loadBatch(0)), db.Sync()))

			s.swap()
			s.DropAll()
			wantValue(t, dev, []byte("key"), "")
			must(t, errors.Join(db.Apply(loadBatch(1)), db.Sync()))

			// The device has written nothing to this master.
			s.master.Kill()
			s.replica.Do("replicaof", "no", "one")
			s.MoveTo(s.replica)
			must(t, errors.Join(dev.Flush(), db.Apply(loadBatch(2)), db.Sync()))
			wantValue(t, dev, []byte("key"), "")
			wantBatches(t, db, 3)
		})
	}
}

func TestFailoverThatLosesWritesEndsTheDevice(t *testing.T) {
	t.Parallel()
	key := []byte("key")
	t.Run("a replica that is behind", func(t *testing.T) {
		s := startService(t, hideConfig)
		dev := openDevice(t, s.Location("accept=unchecked"))
		must(t, dev.Store(key, []byte("old")))
		s.replica.Do("replicaof", "no", "one")
		must(t, dev.Store(key, []byte("lost")))
		s.MoveTo(s.replica)
		s.DropAll()
		wantErr(t, dev.Flush(), rediskv.ErrLostWrites, "became master without")
	})
	t.Run("another master's replica, met before its promotion", func(t *testing.T) {
		s, stranger := startServer(t), startService(t).replica
		proxy := redistest.NewProxy(s)
		dev := openDevice(t, proxy.Location())
		must(t, dev.Store(key, nil))
		proxy.MoveTo(stranger)
		proxy.DropAll()
		read := begin(func() error { _, err := dev.Retrieve(key, nil); return err })
		// The harness asks for no ID, and the device for one on each connection.
		redistest.Eventually(t, "two visits", func() bool {
			logins := stranger.Info("cmdstat_client|id")
			return logins != "" && !strings.HasPrefix(logins, "calls=1,")
		})
		stranger.Do("replicaof", "no", "one")
		wantErr(t, <-read, rediskv.ErrLostWrites)
	})
	t.Run("a master that copied an empty server, and came back", func(t *testing.T) {
		s := startServer(t)
		dev := openDevice(t, s.Location())
		must(t, dev.Store(key, nil))
		s.Follow(startServer(t))
		s.Do("replicaof", "no", "one")
		s.Do("client", "kill", "type", "normal")
		wantErr(t, dev.Flush(), rediskv.ErrLostWrites, "following another master")
	})
}
