package rediskv_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// randomBytes do not compress.
func randomBytes(n int) []byte {
	value := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value) // it cannot fail
	return value
}

func TestLargeValueFitsTheOutputBuffer(t *testing.T) {
	t.Parallel()
	s := startServer(t, "client-output-buffer-limit normal 30mb 0 0")
	key, value := []byte("key"), randomBytes(40<<20)
	db := openStore(t, s.Location(), kvrangedb.Options{})
	must(t, errors.Join(db.Put(key, value), db.Compact(t.Context()), db.Close()))
	db = openStore(t, s.Location(), kvrangedb.Options{ReadOnly: true, ValueCacheSize: -1})
	for _, limit := range []string{"30mb", "1mb"} {
		s.Do("config", "set", "client-output-buffer-limit", "normal "+limit+" 0 0")
		if got, err := db.Get(key); err != nil || !bytes.Equal(got, value) {
			t.Fatalf("under a limit of %s, got %d bytes: %v", limit, len(got), err)
		}
	}
}

func TestPipelinesOfLargeRecordsAreShort(t *testing.T) {
	t.Parallel()
	s := startServer(t, "client-output-buffer-limit normal 8mb 0 0")
	dev, key := openDevice(t, s.Location()), []byte("key")
	must(t, dev.Store(key, make([]byte, dev.Limits().MaxValue)))
	wantValue(t, dev, key, string(make([]byte, dev.Limits().MaxValue)))
	keys := make([][]byte, 256)
	for i := range keys {
		keys[i] = key
	}
	device.View(dev, keys, func(_ int, _ []byte, err error) { must(t, err) })
	if sent := s.Info("cmdstat_get"); !strings.HasPrefix(sent, fmt.Sprintf("calls=%d,", 1+len(keys))) {
		t.Errorf("some reads were sent twice: %s", sent)
	}
}

// storeOnEveryShard needs each master to be reached.
func storeOnEveryShard(t *testing.T, location string) {
	t.Helper()
	dev := openDevice(t, location)
	for i := range 20 {
		must(t, dev.Store(fmt.Append(nil, i), nil))
	}
	must(t, dev.Close())
}

func TestCertificateWithOnlyAHostName(t *testing.T) {
	t.Parallel()
	skipIfShort(t)
	common := redistest.NewCertificatesFor(t, "localhost")
	c := redistest.StartCluster(t, redistest.Config{TLS: common})
	location := strings.Replace(c.Masters[0].Location(), "://127.0.0.1", "-cluster://localhost", 1)
	storeOnEveryShard(t, location)
	// Names are still verified.
	wantErr(t, openError(c.Location()), nil, "certificate")

	// A node may have a certificate of its own, for the name that it announces.
	const name = "node.invalid" // it is only compared, and never looked up
	own, node := redistest.NewCertificatesFor(t, name), c.Masters[1]
	commonPEM, commonErr := os.ReadFile(common.CertFile)
	ownPEM, ownErr := os.ReadFile(own.CertFile)
	authorities := filepath.Join(t.TempDir(), "authorities.pem")
	must(t, errors.Join(commonErr, ownErr, os.WriteFile(authorities, append(commonPEM, ownPEM...), 0o600)))
	location = strings.Replace(location, "ca="+url.QueryEscape(common.CertFile), "ca="+url.QueryEscape(authorities), 1)
	c.Set("tls-ca-cert-file", authorities)
	node.Do("config", "set", "cluster-announce-hostname", name)
	for _, s := range c.Servers() {
		redistest.Eventually(t, "the name to spread", func() bool { return strings.Contains(s.Do("cluster", "slots"), name) })
	}
	// The harness trusts only the common certificate, so this connection must outlast the change.
	client := node.Client()
	defer client.Close()
	must(t, client.Do(t.Context(), "config", "set", "tls-cert-file", own.CertFile, "tls-key-file", own.KeyFile).Err())
	storeOnEveryShard(t, location)

	must(t, client.Do(t.Context(), "config", "set", "cluster-announce-hostname", "other.invalid").Err())
	redistest.Eventually(t, "a refusal at open", func() bool {
		err := openError(location)
		return err != nil && strings.Contains(err.Error(), node.Addr()) && strings.Contains(err.Error(), "certificate")
	})
}

func TestReplicaWithABrokenLinkIsNamed(t *testing.T) {
	t.Parallel()
	skipIfShort(t)
	c := redistest.StartCluster(t, redistest.Config{})
	master, replica := c.Masters[0], c.Replicas[0]
	var key []byte
	for i, slot := 0, redistest.Slots; slot >= redistest.Slots/len(c.Masters); i++ {
		key = fmt.Append(nil, i)
		slot, _ = strconv.Atoi(master.Do("cluster", "keyslot", nameOf(key))) // it is always a number
	}
	dev := openImpatient(t, c.Location("timeout=1s"))
	var db *kvrangedb.DB
	mustPersist(t, func() (err error) {
		db, err = kvrangedb.Open(c.Location("timeout=1s", "prefix=store"), &kvrangedb.Options{SyncWrites: true})
		return err
	})
	defer db.Close()
	wide := new(kvrangedb.Batch) // its records fall on every shard
	wide.Put(key, randomBytes(8<<20))
	// The cluster still hears from the replica, and so never declares it failed.
	replica.Do("config", "set", "masterauth", "wrong")
	master.Do("client", "kill", "type", "replica")
	wantUnavailable(t, replica.Addr(), func() error { _, err := dev.Retrieve(key, nil); return err })
	wantUnavailable(t, replica.Addr(), func() error { return dev.Store(key, nil) })
	wantUnavailable(t, replica.Addr(), dev.Flush)
	wantUnavailable(t, replica.Addr(), func() error { return db.Apply(wide) })

	replica.Do("config", "set", "masterauth", "")
	mustPersist(t, func() error { return errors.Join(dev.Store(key, nil), dev.Flush()) })
}

func TestOpenWaitsForAServerThatIsLoading(t *testing.T) {
	t.Parallel()
	s := startServer(t, "enable-debug-command yes", "key-load-delay 2000", "loading-process-events-interval-bytes 1024",
		"rdbcompression no")
	s.Do("eval", "for i = 1, 1000 do redis.call('set', 'other' .. i, string.rep('x', 1024)) end return 1", 0)
	client := s.Client()
	defer client.Close()
	reloaded := begin(func() error { return client.Do(t.Context(), "debug", "reload").Err() })
	redistest.Eventually(t, "the loading to start", func() bool { return len(reloaded) > 0 || s.Number("loading") == 1 })
	must(t, errors.Join(openError(s.Location("timeout=2m")), <-reloaded))

	s.Do("config", "set", "key-load-delay", 100_000)
	begin(func() error { return client.Do(t.Context(), "debug", "reload").Err() })
	redistest.Eventually(t, "the loading to start", func() bool { return s.Number("loading") == 1 })
	wantErr(t, openError(s.Location("timeout=1s")), rediskv.ErrUnavailable, s.Addr())
}

func TestOpenWaitsForAScriptToEnd(t *testing.T) {
	t.Parallel()
	s := startServer(t, "busy-reply-threshold 1")
	client, watcher := s.Client(), s.Client()
	defer client.Close()
	defer watcher.Close()
	must(t, watcher.Ping(t.Context()).Err())
	begin(func() error { return client.Eval(t.Context(), "while true do end", nil).Err() })
	redistest.Eventually(t, "the script to start", func() bool { return watcher.Ping(t.Context()).Err() != nil })
	opened := begin(func() error { return openError(s.Location("timeout=2m")) })
	wantUnavailable(t, "gave up after 500ms", func() error { return openError(s.Location("timeout=500ms")) })
	must(t, errors.Join(watcher.ScriptKill(t.Context()).Err(), <-opened))
}

func TestUsageOfAServerThatIsAwayIsAnError(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev := openImpatient(t, s.Location("timeout=500ms"))
	usage := func() error { _, err := dev.Usage(); return err }
	mustPersist(t, usage)
	s.Kill()
	wantErr(t, usage(), rediskv.ErrUnavailable, s.Addr())
}
