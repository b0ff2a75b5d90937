package rediskv_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/rediskv"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestLoadSurvivesRestartsAndCutConnections(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	proxy := redistest.NewProxy(s)
	l := startLoad(t, proxy.Location())
	for range 2 {
		s.Restart()
		l.advance()
	}
	proxy.CutEvery(25)
	redistest.Eventually(t, "cuts", func() bool { return proxy.Cuts() >= scaled(300, 40) || t.Failed() })
	l.finish()
}

func TestLoadSurvivesClusterFailures(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Config{})
	l := startLoad(t, c.Location())
	step := func(what string, fault func()) {
		t.Log(what)
		fault()
		l.advance()
	}
	step("cut connections", func() {
		for range 5 {
			for _, s := range c.Masters {
				s.Do("client", "kill", "type", "normal")
			}
		}
	})
	step("move slots", func() {
		// Slots that hold records, since few do.
		for moved := 0; moved < scaled(40, 8); {
			slot, err := strconv.Atoi(c.Masters[0].Do("cluster", "keyslot", c.Masters[0].Do("randomkey")))
			must(t, err)
			moved += c.MoveSlot(slot, 0, 1, nil)
		}
	})
	step("hand a master over", func() { c.Failover(1) })
	if !testing.Short() {
		step("restart a master", func() {
			c.AwaitHealth()
			c.Masters[0].Restart()
		})
		step("kill a master", func() {
			c.Set("cluster-node-timeout", "2000")
			c.Masters[2].Kill()
			c.AwaitElection(2)
		})
		step("bring it back as a replica", func() {
			c.Replicas[2].Restart()
			c.Set("cluster-node-timeout", "5000")
			c.AwaitHealth()
		})
		step("replace a master that hangs", func() {
			c.Masters[1].Pause()
			c.Failover(1, "force")
			c.Replicas[1].Resume()
		})
	}
	l.finish()
}

func TestDeviceOnAClusterThatChanges(t *testing.T) {
	t.Parallel()
	skipIfShort(t)
	c := redistest.StartCluster(t, redistest.Config{})
	dev := openDevice(t, c.Location())
	prefix := device.Prefix{'l', 'i', 's', 't'}
	byShard := make([][][]byte, len(c.Masters))
	slotOf := map[string]int{}
	for i := range 30 {
		key := fmt.Append(prefix[:], i)
		slot, err := strconv.Atoi(c.Masters[0].Do("cluster", "keyslot", nameOf(key)))
		must(t, errors.Join(err, dev.Create(key, key)))
		shard := slot * len(c.Masters) / redistest.Slots
		byShard[shard], slotOf[string(key)] = append(byShard[shard], key), slot
	}

	// While the first shard is being listed, the last one's keys move to it.
	seen := map[string]bool{}
	must(t, dev.List(prefix, func(key []byte) error {
		if len(seen) == 0 {
			for _, key := range byShard[2] {
				c.MoveSlot(slotOf[string(key)], 2, 0, nil)
			}
		}
		seen[string(key)] = true
		return nil
	}))
	if len(seen) != len(slotOf) {
		t.Fatalf("a listing named %d of %d keys", len(seen), len(slotOf))
	}

	key, value, steps := byShard[1][0], string(byShard[1][0]), 0
	c.MoveSlot(slotOf[string(key)], 1, 2, func() {
		wantValue(t, dev, key, value)
		wantErr(t, dev.Create(key, nil), device.ErrExists)
		steps++
		value = fmt.Sprint("step ", steps)
		must(t, errors.Join(dev.Store(key, []byte(value)), dev.Flush()))
		var listed []string
		must(t, dev.List(prefix, func(key []byte) error { listed = append(listed, string(key)); return nil }))
		if !slices.Contains(listed, string(key)) {
			t.Fatalf("at step %d a listing missed the key that is moving", steps)
		}
	})
	wantValue(t, dev, key, value)
	if steps < 2 || c.Masters[1].Info("errorstat_ASK") == "" {
		t.Errorf("no command met the open slot in %d steps", steps)
	}

	// A master that wakes up replaced must not deny its successor's record. The read is there before the news.
	key = byShard[1][1]
	must(t, dev.Delete(key))
	reader := openDevice(t, c.Location())
	_, err := reader.Exist(key)
	must(t, err)
	c.Masters[1].Pause()
	read := begin(func() error { _, err := reader.Retrieve(key, nil); return err })
	time.Sleep(50 * time.Millisecond)
	c.Failover(1, "takeover")
	c.Masters[1].Do("set", nameOf(key), "\x01")
	c.Replicas[1].Resume()
	must(t, <-read)

	// A replica that has been declared failed is not waited for. If it takes over all the same, the loss is reported.
	c.Set("cluster-node-timeout", "1000")
	c.Replicas[0].Pause()
	c.Masters[0].Do("client", "kill", "type", "replica")
	must(t, errors.Join(dev.Store(byShard[0][0], []byte("lost")), dev.Flush()))
	c.Masters[0].Kill()
	c.Replicas[0].Resume()
	c.Failover(0, "takeover")
	_, err = dev.Retrieve(byShard[0][0], nil)
	wantErr(t, err, rediskv.ErrLostWrites, "became master without")
	wantErr(t, dev.Flush(), rediskv.ErrLostWrites)
}

func TestWritesWaitForReplicas(t *testing.T) {
	t.Parallel()
	master, replica := startServer(t), startServer(t)
	replica.Follow(master)
	wantErr(t, openError(replica.Location()), rediskv.ErrUnavailable, "replica")
	dev, key := openImpatient(t, master.Location("timeout=2s")), []byte("key")
	for i := range 20 {
		mustPersist(t, func() error { return dev.Store(key, fmt.Append(nil, i)) })
		if got := replica.Do("get", nameOf(key)); got != fmt.Sprint("\x01", i) {
			t.Fatalf("store %d has returned, and the replica holds %q", i, got)
		}
	}
	replica.Pause()
	fresh := []byte("new")
	wantUnavailable(t, "0 of the 1 replicas", func() error {
		fresh = append(fresh, '+')
		return dev.Create(fresh, nil)
	})
	replica.Resume()
	mustPersist(t, dev.Flush)

	demanding := openImpatient(t, master.Location("replicas=2", "timeout=1s"))
	wantUnavailable(t, "of the 2 replicas", func() error { return demanding.Store(key, nil) })

	// A master that is made a replica answers no more reads, though Redis would let it.
	replica.Do("replicaof", "no", "one")
	master.Follow(replica)
	wantUnavailable(t, "replica", func() error { _, err := dev.Retrieve(key, nil); return err })
}

func TestRestartThatLosesWritesEndsTheDevice(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		setting string
		wipe    bool
	}{
		"no file":    {"appendonly no", false},
		"no fsync":   {"appendfsync no", false},
		"empty disk": {"appendfsync always", true},
	} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, c.setting)
			dev, key := openDevice(t, s.Location("accept=data-loss")), []byte("key")
			db := openStore(t, s.Location("accept=data-loss", "prefix=store"), kvrangedb.Options{SyncWrites: true})
			must(t, errors.Join(dev.Store(key, nil), db.Put(key, nil)))
			if s.Kill(); c.wipe {
				must(t, os.RemoveAll(filepath.Join(s.Dir, "appendonlydir")))
			}
			s.Restart()
			for range 2 {
				wantErr(t, dev.Flush(), rediskv.ErrLostWrites, s.Addr())
			}
			_, err := dev.Retrieve(key, nil)
			wantErr(t, err, rediskv.ErrLostWrites)
			wantErr(t, db.Put(key, key), rediskv.ErrLostWrites)
			must(t, openDevice(t, s.Location("accept=data-loss")).Store(key, nil))
		})
	}
}

// A server with much data answers INFO for a long time before it has loaded, and then reports no append-only file.
func TestServerThatIsLoadingIsWaitedFor(t *testing.T) {
	t.Parallel()
	s := startServer(t, "key-load-delay 2000", "loading-process-events-interval-bytes 1024", "rdbcompression no")
	dev, key := openDevice(t, s.Location()), []byte("key")
	s.Do("eval", "for i = 1, 500 do redis.call('set', 'other' .. i, string.rep('x', 1024)) end return 1", 0)
	s.Do("bgrewriteaof")
	redistest.Eventually(t, "the rewrite", func() bool { return s.Number("aof_rewrite_in_progress") == 0 })
	must(t, dev.Store(key, []byte("kept")))

	s.Kill()
	calls := []<-chan error{
		begin(dev.Flush),
		begin(func() error { return dev.Store([]byte("new"), nil) }),
		begin(func() error { _, err := dev.Retrieve(key, nil); return err }),
		begin(func() error { return openError(s.Location()) }),
	}
	s.Restart()
	for _, call := range calls {
		if err := <-call; !errors.Is(err, rediskv.ErrUnavailable) {
			must(t, err)
		}
	}
	mustPersist(t, dev.Flush)
	wantValue(t, dev, key, "kept")
}

func TestFlushWaitsForTheDiskWithWaitAOF(t *testing.T) {
	t.Parallel()
	s := startServer(t, "appendfsync everysec")
	if !hasWaitAOF(s) {
		wantErr(t, openError(s.Location()), rediskv.ErrSettings, "appendfsync is everysec")
		t.Skip("WAITAOF needs Redis 7.2; this server was refused, as it should be")
	}
	dev, key := openDevice(t, s.Location()), []byte("key")
	must(t, dev.Store(key, []byte("flushed")))
	s.Do("client", "kill", "type", "normal") // the flush is on another connection than the write
	must(t, dev.Flush())
	if s.Info("cmdstat_waitaof") == "" {
		t.Fatal("no WAITAOF was sent")
	}
	s.Restart()
	wantValue(t, dev, key, "flushed")
	must(t, dev.Store(key, nil))
	s.Restart()
	wantErr(t, dev.Flush(), rediskv.ErrLostWrites)
}

func TestServerThatIsAwayGivesAnErrorAndThenWorks(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	dev, key := openImpatient(t, s.Location("timeout=2s")), []byte("key")
	mustPersist(t, func() error { return dev.Store(key, []byte("old")) })
	s.Pause()
	results := []<-chan error{begin(dev.Flush), begin(func() error { _, err := dev.Exist(key); return err })}
	for i := range 500 {
		results = append(results, begin(func() error { return dev.Store(fmt.Append(nil, i), nil) }))
	}
	for _, result := range results {
		select {
		case err := <-result:
			wantErr(t, err, rediskv.ErrUnavailable, s.Addr())
		case <-time.After(redistest.Patience):
			t.Fatal("a command hangs")
		}
	}
	s.Kill()
	wantErr(t, openError(s.Location()), rediskv.ErrUnavailable, "refused")
	s.Restart()
	mustPersist(t, dev.Flush)
	var got []byte
	mustPersist(t, func() (err error) { got, err = dev.Retrieve(key, nil); return err })
	if string(got) != "old" {
		t.Errorf("the key holds %q", got)
	}
}
