package rediskv_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
)

func TestSettingsThatInfoShowsAreChecked(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, bad, accept string }{
		{"maxmemory-policy", "allkeys-lru", "eviction"},
		{"appendonly", "no", "data-loss"},
	} {
		s := startServer(t, hideConfig, c.name+" "+c.bad)
		wantErr(t, openError(s.Location("accept=unchecked")), rediskv.ErrSettings, c.name+" is "+c.bad, "accept="+c.accept)
		must(t, openError(s.Location("accept=unchecked,"+c.accept)))
	}
}

func TestMissingRightsAreFoundAtOpen(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for i, right := range []string{"client|kill", "wait", "scan", "role", "exists", "del"} {
		user := fmt.Sprint("user", i)
		addUser(s, user, permissions+" -"+right)
		wantErr(t, openError(withUser(s.Location(), user, password)), rediskv.ErrSettings, "+"+right)
	}
	wantErr(t, openError(startServer(t, `rename-command WAIT ""`).Location()), rediskv.ErrSettings, "+wait")

	if hasWaitAOF(s) {
		s.Do("config", "set", "appendfsync", "everysec")
		addUser(s, "writer", permissions)
		wantErr(t, openError(withUser(s.Location(), "writer", password)), rediskv.ErrSettings, "+waitaof")
		addUser(s, "writer", "+waitaof")
		must(t, openError(withUser(s.Location(), "writer", password)))
	}
}

func hasWaitAOF(s *redistest.Server) bool { return s.Do("command", "info", "waitaof") != "[<nil>]" }

// slowRewrites makes a rewrite of the append-only file last until endRewrite.
func slowRewrites(s *redistest.Server) {
	s.Do("eval", "for i = 1, 1000 do redis.call('set', 'other' .. i, '') end return 1", 0)
	s.Do("config", "set", "rdb-key-save-delay", time.Second.Microseconds())
}

// endRewrite replaces a slow rewrite with a quick one.
func endRewrite(t *testing.T, s *redistest.Server) {
	t.Helper()
	s.Do("config", "set", "rdb-key-save-delay", 0, "appendonly", "no")
	s.Do("config", "set", "appendonly", "yes")
	redistest.Eventually(t, "the rewrite", func() bool {
		return s.Number("aof_rewrite_in_progress")+s.Number("aof_rewrite_scheduled") == 0
	})
}

func TestFlushWaitsForTheFirstAppendOnlyFile(t *testing.T) {
	t.Parallel()
	key := []byte("key")
	wantWait := func(t *testing.T, s *redistest.Server, dev device.Device) {
		t.Helper()
		wantUnavailable(t, "append-only file", func() error { return errors.Join(dev.Store(key, key), dev.Flush()) })
		endRewrite(t, s)
		mustPersist(t, dev.Flush)
		s.Restart()
		mustPersist(t, dev.Flush)
		if got := s.Do("get", nameOf(key)); got != "\x01key" {
			t.Errorf("after a restart the key holds %q", got)
		}
	}
	t.Run("turned on before the open", func(t *testing.T) {
		t.Parallel()
		s := startServer(t)
		s.Do("config", "set", "appendonly", "no")
		slowRewrites(s)
		s.Do("config", "set", "appendonly", "yes")
		wantWait(t, s, openImpatient(t, s.Location("timeout=1s")))
	})
	t.Run("turned off and on between two checks", func(t *testing.T) {
		t.Parallel()
		s := startServer(t)
		endRewrite(t, s) // so that INFO shows the size of an earlier file
		slowRewrites(s)
		dev := openImpatient(t, s.Location("timeout=1s"))
		s.Do("config", "set", "appendonly", "no")
		s.Do("config", "set", "appendonly", "yes")
		wantWait(t, s, dev)
	})
}

func TestRestartBeforeTheFirstAppendOnlyFileEndsTheDevice(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev, key := openDevice(t, s.Location()), []byte("key")
	must(t, dev.Store(key, []byte("old"))) // an earlier file brings the key back, with this value
	slowRewrites(s)
	s.Do("config", "set", "appendonly", "no")
	s.Do("config", "set", "appendonly", "yes")
	must(t, dev.Store(key, []byte("lost")))
	s.Restart()
	wantErr(t, dev.Flush(), rediskv.ErrLostWrites)
}

func TestFlushSeesAtOnceThatTheFileIsOff(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev, key := openDevice(t, s.Location()), []byte("key")
	must(t, errors.Join(dev.Store(key, nil), dev.Flush()))
	s.Do("config", "set", "appendonly", "no")
	wantErr(t, errors.Join(dev.Store(key, key), dev.Flush()), rediskv.ErrSettings, "appendonly is no")
}

func TestFlushDoesNotWaitForAnOrdinaryRewrite(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	slowRewrites(s)
	devices := []device.Device{openDevice(t, s.Location())}
	s.Do("bgrewriteaof")
	if hasWaitAOF(s) { // without it, one who comes now cannot tell this rewrite from a first
		devices = append(devices, openDevice(t, s.Location()))
	}
	for _, dev := range devices {
		must(t, errors.Join(dev.Store([]byte("key"), nil), dev.Flush()))
	}
	if s.Number("aof_rewrite_in_progress") != 1 {
		t.Error("the rewrite has ended")
	}
}

func TestReplicaOutlivesADroppedPinWithoutClientKill(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	proxy := redistest.NewProxy(s)
	addUser(s, "reader", permissions+" -client|kill")
	dev, err := device.Open(withUser(proxy.Location(), "reader", password), device.OpenReadOnly)
	must(t, err)
	defer dev.Close()
	pin := record.ID{Kind: record.Lease}.Key()
	trap := proxy.LoseReply(nameOf(pin))
	stored := begin(func() error { return dev.Store(pin, []byte("pin")) })
	trap.Release()
	must(t, <-stored)
	wantValue(t, dev, pin, "pin")
}
