package rediskv_test

import (
	"errors"
	"net/url"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const (
	password = "s3cret/p@ss?%"
	// permissions is the list in docs/redis.md.
	permissions = "~kvr:* +get +set +del +exists +scan +info +role +wait +eval +select +asking " +
		"+config|get +client|id +client|kill +cluster|slots +cluster|nodes"
)

func withUser(location, user, password string) string {
	return strings.Replace(location, "//", "//"+url.UserPassword(user, password).String()+"@", 1)
}

func addUser(s *redistest.Server, name, rules string) {
	args := []any{"acl", "setuser", name, "on", ">" + password}
	for rule := range strings.FieldsSeq(rules) {
		args = append(args, rule)
	}
	s.Do(args...)
}

func wantNoSecret(t *testing.T, err error, words ...string) {
	t.Helper()
	if wantErr(t, err, nil, words...); strings.Contains(err.Error(), "s3cret") {
		t.Fatalf("the password is in %q", err)
	}
}

func TestUnsafeSettingsAreRefusedByName(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, c := range []struct{ name, bad, good, accept string }{
		{"maxmemory-policy", "allkeys-lru", "volatile-lru", "eviction"},
		{"maxmemory-policy", "allkeys-random", "noeviction", "eviction"},
		{"appendfsync", "no", "always", "data-loss"},
		{"no-appendfsync-on-rewrite", "yes", "no", "data-loss"},
		{"appendonly", "no", "yes", "data-loss"},
	} {
		s.Do("config", "set", c.name, c.bad)
		wantErr(t, openError(s.Location()), rediskv.ErrSettings, c.name+" is "+c.bad, "accept="+c.accept)
		wantErr(t, openError(s.Location("accept=unchecked")), rediskv.ErrSettings)
		must(t, openError(s.Location("accept="+c.accept)))
		s.Do("config", "set", c.name, c.good)
		must(t, openError(s.Location()))
	}

	// A change under an open device stops its writes, and not its reads.
	dev, key := openDevice(t, s.Location()), []byte("key")
	must(t, dev.Store(key, key))
	s.Do("config", "set", "maxmemory-policy", "allkeys-lfu")
	redistest.Eventually(t, "a refusal", func() bool { return errors.Is(dev.Store(key, key), rediskv.ErrSettings) })
	wantValue(t, dev, key, "key")
	wantErr(t, openError(strings.Replace(s.Location(), "redis", "redis-cluster", 1)), device.ErrLocation, "not part of a cluster")

	hidden := startServer(t, hideConfig)
	wantErr(t, openError(hidden.Location()), rediskv.ErrSettings, "accept=unchecked")
	must(t, openDevice(t, hidden.Location("accept=unchecked")).Store(key, nil))
}

func TestPasswords(t *testing.T) {
	s := redistest.Start(t, redistest.Config{Password: password})
	must(t, openError(withUser(s.Location(), "", password)))
	wantErr(t, openError(s.Location()), nil, "KVR_REDIS_PASSWORD")
	wantNoSecret(t, openError(withUser(s.Location(), "", "s3cret-wrong")), "WRONGPASS")
	// This one quotes the commands that it does not know.
	quoting := startServer(t, `rename-command AUTH ""`, `rename-command HELLO ""`)
	wantNoSecret(t, openError(withUser(quoting.Location(), "", strings.Repeat("s3cret", 50))), "unknown command")

	addUser(s, "writer", permissions)
	addUser(s, "reader", permissions+" -set -del -eval -config|get")
	t.Setenv("KVR_REDIS_USER", "writer")
	t.Setenv("KVR_REDIS_PASSWORD", password)
	key := []byte("key")
	db := openStore(t, s.Location(), kvrangedb.Options{SyncWrites: true})
	must(t, db.Put(key, key))
	_, err := openStore(t, withUser(s.Location(), "reader", password), kvrangedb.Options{ReadOnly: true}).Get(key)
	must(t, err)
	wantNoSecret(t, openDevice(t, s.Location("prefix=other")).Store(key, nil), "NOPERM")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	certificates := redistest.NewCertificates(t)
	config := redistest.Config{TLS: certificates, Password: password}
	s := redistest.Start(t, config)
	location := withUser(s.Location(), "", password)
	startLoad(t, location).finish()
	bare, _, _ := strings.Cut(location, "?")
	wantNoSecret(t, openError(bare), "unknown authority")
	wantNoSecret(t, openError(bare+"?ca="+url.QueryEscape(certificates.CertFile)))
	wantNoSecret(t, openError(strings.Replace(bare, "rediss", "redis", 1)))

	t.Run("cluster", func(t *testing.T) {
		skipIfShort(t)
		c := redistest.StartCluster(t, config)
		for _, s := range c.Servers() {
			addUser(s, "writer", permissions)
		}
		location := withUser(c.Location(), "writer", password)
		l := startLoad(t, location)
		c.Masters[0].Do("client", "kill", "user", "writer")
		c.Failover(0)
		l.finish()
		for _, s := range c.Servers() {
			if denied := s.Do("acl", "log"); denied != "[]" {
				t.Errorf("the documented permissions are too few: %s", denied)
			}
		}

		alone := withUser(c.Masters[0].Location(), "", password)
		wantErr(t, openError(alone), device.ErrLocation, "rediss-cluster")
		c.Replicas[2].Do("config", "set", "cluster-replica-validity-factor", 0)
		wantErr(t, openError(location), rediskv.ErrSettings, c.Replicas[2].Addr(), "cluster-replica-validity-factor")
	})
}

func TestPrefixesAndDatabasesKeepDevicesApart(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	key := []byte("{k*}")
	// The names under the third prefix start with the second's name for the key.
	locations := []string{s.Location() + "/1", s.Location(), s.Location("prefix=" + nameOf(key)), s.Location("prefix=kv")}
	for _, location := range locations {
		must(t, openDevice(t, location).Create(key, []byte(location)))
	}
	for _, location := range locations {
		dev, listed := openDevice(t, location), 0
		wantValue(t, dev, key, location)
		must(t, dev.List(device.Prefix(key), func([]byte) error { listed++; return nil }))
		if listed != 1 {
			t.Errorf("%s lists %d keys", location, listed)
		}
	}
}

func TestStoredFormat(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev := openDevice(t, s.Location())
	must(t, errors.Join(dev.Store([]byte{0xAB}, []byte("v")), dev.Create([]byte{0xCD}, []byte("v"))))
	stored, created := s.Do("get", "kvr:ab"), s.Do("get", "kvr:cd")
	if stored != "\x01v" || len(created) != 18 || created[0] != 2 || created[17] != 'v' {
		t.Errorf("the server holds %q and %q", stored, created)
	}
	s.Do("set", "kvr:01", "other software's")
	s.Do("lpush", "kvr:02", "a list")
	for _, key := range [][]byte{{1}, {2}} {
		_, err := dev.Retrieve(key, nil)
		wantErr(t, err, device.ErrCorrupt)
	}
}

func TestReadOnlyOpeningWritesOnlyAPin(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	_, err := kvrangedb.Open(s.Location(), &kvrangedb.Options{ReadOnly: true})
	wantErr(t, err, kvrangedb.ErrNoStore)
	must(t, openStore(t, s.Location(), kvrangedb.Options{}).Close())
	before := s.Do("dbsize")
	replica := openStore(t, s.Location(), kvrangedb.Options{ReadOnly: true})
	must(t, replica.Refresh())
	pinned := s.Do("dbsize")
	must(t, replica.Close())
	if after := s.Do("dbsize"); pinned == before || after != before {
		t.Errorf("the server had %s keys, %s under a replica, and %s after it", before, pinned, after)
	}
	dev, err := device.Open(s.Location(), device.OpenReadOnly)
	must(t, err)
	defer dev.Close()
	writersLease := record.ID{Kind: record.Lease, Epoch: 1}.Key()
	for _, key := range [][]byte{[]byte("key"), writersLease} {
		for _, err := range []error{dev.Store(key, nil), dev.Create(key, nil), dev.Delete(key)} {
			wantErr(t, err, device.ErrReadOnly)
		}
	}

	// A program's own wrapper shows only the methods of Device.
	replica, err = kvrangedb.OpenDevice(struct{ device.Device }{dev}, &kvrangedb.Options{ReadOnly: true})
	must(t, err)
	defer replica.Close()
	must(t, replica.Refresh())
	if got := s.Do("dbsize"); got != pinned {
		t.Errorf("under a replica on a wrapped device the server has %s keys, want %s", got, pinned)
	}
}
