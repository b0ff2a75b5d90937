package rediskv_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// binDir holds the programs that the tests build.
var binDir string

func TestMain(m *testing.M) {
	if location := os.Getenv(writerVariable); location != "" {
		runWriter(location)
		return
	}
	os.Unsetenv("KVR_REDIS_USER")
	os.Unsetenv("KVR_REDIS_PASSWORD")
	var err error
	if binDir, err = os.MkdirTemp("", "rediskv-bin"); err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

// A place is a lone server, a proxy or a cluster.
type place interface {
	Location(options ...string) string
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantErr requires err to match want, if that is not nil, and to mention the words.
func wantErr(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if err == nil || want != nil && !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v %q", err, want, words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("the error %q does not mention %q", err, word)
		}
	}
}

func scaled(full, short int) int {
	if testing.Short() {
		return short
	}
	return full
}

func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

func startServer(t testing.TB, settings ...string) *redistest.Server {
	t.Helper()
	return redistest.Start(t, redistest.Config{Settings: settings})
}

func openDevice(t testing.TB, location string) device.Device {
	t.Helper()
	dev, err := device.Open(location, device.OpenOrCreate)
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	return dev
}

// persist repeats a call while it finds a server unavailable, unless it gives the wanted reason for that. On a busy
// machine, a device with a short time-out can give up on a sound server.
func persist(t testing.TB, reason string, call func() error) (err error) {
	t.Helper()
	redistest.Eventually(t, "an answer in time", func() bool {
		if err = call(); !errors.Is(err, rediskv.ErrUnavailable) || reason != "" && strings.Contains(err.Error(), reason) {
			return true
		}
		t.Log(err)
		return false
	})
	return err
}

func mustPersist(t testing.TB, call func() error) {
	t.Helper()
	must(t, persist(t, "", call))
}

func wantUnavailable(t testing.TB, reason string, call func() error) {
	t.Helper()
	wantErr(t, persist(t, reason, call), rediskv.ErrUnavailable, reason)
}

// openImpatient is openDevice for a location with a short time-out.
func openImpatient(t testing.TB, location string) (dev device.Device) {
	t.Helper()
	mustPersist(t, func() (err error) {
		dev, err = device.Open(location, device.OpenOrCreate)
		return err
	})
	t.Cleanup(func() { dev.Close() })
	return dev
}

func openError(location string) error {
	dev, err := device.Open(location, device.OpenOrCreate)
	if err == nil {
		return dev.Close()
	}
	return err
}

func openStore(t testing.TB, location string, opts kvrangedb.Options) *kvrangedb.DB {
	t.Helper()
	db, err := kvrangedb.Open(location, &opts)
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

// nameOf returns the server's name for a key, under the default prefix.
func nameOf(key []byte) string { return "kvr:" + hex.EncodeToString(key) }

func wantValue(t testing.TB, dev device.Device, key []byte, want string) {
	t.Helper()
	if got, err := dev.Retrieve(key, nil); err != nil || string(got) != want {
		t.Fatalf("%s holds %q, want %q: %v", key, got, want, err)
	}
}

// begin runs call in the background.
func begin(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

// load overwrites a store in synced batches, so that it also flushes, compacts and collects, while a replica reads.
// Batch n sets every key of group n%groups to a value that depends on n.
type load struct {
	t        *testing.T
	location string
	db       *kvrangedb.DB
	stop     atomic.Bool
	running  sync.WaitGroup
	synced   atomic.Int64 // how many batches are durable
	read     atomic.Int64 // how many groups the replica has read
}

const (
	groups    = 40
	groupSize = 25
)

func loadKey(group int64, i int) []byte { return fmt.Appendf(nil, "g%03d/%03d", group, i) }

func loadValue(batch int64, i int) []byte {
	return append(fmt.Appendf(nil, "%d ", batch), bytes.Repeat([]byte{byte(batch) + byte(i)}, 20+i*i)...)
}

func loadBatch(n int64) *kvrangedb.Batch {
	var b kvrangedb.Batch
	for i := range groupSize {
		b.Put(loadKey(n%groups, i), loadValue(n, i))
	}
	return &b
}

// readGroup returns the batch that a group shows, or -1, and an error unless that batch is whole.
func readGroup(db *kvrangedb.DB, group int64) (int64, error) {
	keys := make([][]byte, groupSize)
	for i := range keys {
		keys[i] = loadKey(group, i)
	}
	values, err := db.GetMany(keys)
	if err != nil {
		return 0, err
	}
	batch := int64(-1)
	_, _ = fmt.Sscan(string(values[0]), &batch) // an absent group leaves -1
	for i, value := range values {
		if batch < 0 && value != nil || batch >= 0 && !bytes.Equal(value, loadValue(batch, i)) {
			return 0, fmt.Errorf("%s holds %.20q, and its group's first key batch %d", keys[i], value, batch)
		}
	}
	return batch, nil
}

// wantBatches requires a sound store that holds at least the first n batches.
func wantBatches(t *testing.T, db *kvrangedb.DB, n int64) {
	t.Helper()
	for want := max(0, n-groups); want < n; want++ {
		if got, err := readGroup(db, want%groups); err != nil || got < want {
			t.Fatalf("batch %d was synced, and its keys show batch %d: %v", want, got, err)
		}
	}
	report, err := db.Check(context.Background(), nil)
	if err != nil || len(report.Damage) > 0 {
		t.Fatalf("the check gave %v, %v", report, err)
	}
}

// startLoad returns once the load is under way. Any error of the writer or the replica fails the test.
func startLoad(t *testing.T, location string) *load {
	t.Helper()
	l := &load{t: t, location: location}
	l.db = openStore(t, location, kvrangedb.Options{MemtableSize: 32 << 10})
	replica := openStore(t, location, kvrangedb.Options{ReadOnly: true, ValueCacheSize: -1})
	t.Cleanup(l.halt)
	l.repeat("the writer", func() error {
		err := errors.Join(l.db.Apply(loadBatch(l.synced.Load())), l.db.Sync())
		if err == nil {
			l.synced.Add(1)
		}
		return err
	})
	l.repeat("the replica", func() error {
		group := rand.Int64N(groups)
		_, err := readGroup(replica, group)
		l.read.Add(1)
		if errors.Is(err, kvrangedb.ErrStale) {
			return nil // its pin ran out while a server was away, or a failover took back what it had seen
		}
		return err
	})
	l.advance()
	return l
}

func (l *load) repeat(who string, step func() error) {
	l.running.Go(func() {
		for ; !l.stop.Load(); time.Sleep(2 * time.Millisecond) {
			if err := step(); err != nil {
				l.t.Errorf("%s: %v", who, err)
				l.stop.Store(true)
			}
		}
	})
}

// advance waits until both the writer and the replica have got further.
func (l *load) advance() {
	l.t.Helper()
	synced, read := l.synced.Load(), l.read.Load()
	redistest.Eventually(l.t, "the load to go on", func() bool {
		return l.stop.Load() || l.synced.Load() > synced+int64(scaled(groups, 10)) && l.read.Load() > read
	})
	if l.stop.Load() {
		l.t.FailNow()
	}
}

func (l *load) halt() {
	l.stop.Store(true)
	l.running.Wait()
}

// finish lets the load go on a little, and then requires all that it synced in the store, opened anew.
func (l *load) finish() {
	l.t.Helper()
	l.advance()
	l.halt()
	must(l.t, l.db.Close())
	db := openStore(l.t, l.location, kvrangedb.Options{})
	wantBatches(l.t, db, l.synced.Load())
	must(l.t, db.Close())
}
