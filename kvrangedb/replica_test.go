package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
)

// A replica looks at the store in the middle of any command of its writer's, which also dies and is replaced.
func simulateReplica(seed uint64) error {
	s, err := newSharedSimulation(seed)
	if err == nil {
		err = s.recover(false)
	}
	if err != nil {
		return err
	}
	opts := s.opts
	opts.ReadOnly = true
	replica, err := s.open(opts)
	if err != nil {
		return err
	}
	defer replica.Close()
	var held heldSnapshot
	look := func() error {
		if held.Snapshot != nil && s.IntN(3) == 0 {
			if found, err := readContents(held); err != nil || !maps.Equal(found, held.contents) {
				return fmt.Errorf("the replica's snapshot changed: %w", err)
			}
			_, held.Snapshot = held.Close(), nil
		}
		if err := replica.Refresh(); err != nil {
			return err
		}
		found, err := readContents(replica)
		if held.Snapshot == nil && err == nil {
			held.contents = found
			held.Snapshot, err = replica.NewSnapshot()
		}
		return errors.Join(err, s.model.fork().recover(found, false), found.agrees(replica, s.Key()))
	}
	for range 40 {
		looked := false
		var lookErr error
		s.interrupt(s.IntN(60), func() { looked, lookErr = true, look() })
		for !looked && err == nil {
			if err = s.solo.act(); err == nil && s.db.states.Closed() {
				err = s.recover(false)
			}
		}
		if err == nil && s.IntN(8) == 0 {
			s.kill()
			err = s.recover(false)
		}
		if err = errors.Join(err, lookErr); err != nil {
			return err
		}
	}
	return nil
}

func TestReplicaShowsAPrefix(t *testing.T) { forSeeds(t, 32, simulateReplica) }

func sharedPair(t *testing.T, opts Options, env environment) (dev device.Device, writer, replica *DB) {
	t.Helper()
	dev, err := simkv.NewMemory(simkv.Config{})
	if opts.Shared, opts.Lease = true, time.Hour; err == nil {
		writer, err = openDevice(dev, &opts, env)
	}
	if opts.ReadOnly = true; err == nil {
		replica, err = openDevice(dev, &opts, env)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = errors.Join(replica.Close(), writer.Close()) })
	return dev, writer, replica
}

func writeGeneration(db *DB, generation int) error {
	var b Batch
	for i := range 200 {
		b.Put(fmt.Appendf(nil, "key%03d", i), bytes.Repeat(fmt.Appendf(nil, "%06d", generation), 1+i%40))
	}
	return db.Apply(&b)
}

// readGeneration returns the one generation that all keys have.
func readGeneration(r Reader) (string, error) {
	found, err := readContents(r)
	if err != nil || len(found) == 0 {
		return "", err
	}
	generation := found["key000"]
	for key, value := range found {
		if len(found) != 200 || value[:6] != generation {
			return "", fmt.Errorf("a torn batch: %d keys, and %s has %.6s beside %s", len(found), key, value, generation)
		}
	}
	return generation, nil
}

func TestReplicaReadsWhileTheWriterCollects(t *testing.T) {
	_, writer, replica := sharedPair(t, Options{MemtableSize: 32 << 10, IndexCacheSize: -1}, realWorld)
	var done atomic.Bool
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for last := ""; !done.Load(); {
				err := replica.Refresh()
				generation, readErr := readGeneration(replica)
				if err = errors.Join(err, readErr); err != nil || generation < last {
					t.Errorf("the replica shows %q after %q: %v", generation, last, err)
					return
				}
				last = generation
			}
		})
	}
	const generations = 150
	for i := 1; i <= generations && !t.Failed(); i++ {
		err := writeGeneration(writer, i)
		if i%20 == 0 {
			err = errors.Join(err, writer.Compact(context.Background()))
		}
		if err != nil {
			t.Error(err)
		}
	}
	done.Store(true)
	readers.Wait()
	// The replica follows by itself, and needs no Sync for that.
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		generation, err := readGeneration(replica)
		if generation == fmt.Sprintf("%06d", generations) {
			break
		}
		if err != nil || time.Since(start) > time.Minute {
			t.Fatalf("the replica stays at %q: %v", generation, err)
		}
	}
	if stats := replica.Stats(); !stats.Replica || stats.Lag <= 0 || writer.Stats().Maintenance.PacksDeleted == 0 {
		t.Errorf("replica %v with lag %v, and %d packs collected", stats.Replica, stats.Lag, writer.Stats().Maintenance.PacksDeleted)
	}
	if err := replica.Put([]byte("k"), nil); !errors.Is(err, ErrReadOnly) {
		t.Errorf("a replica's Put gives %v", err)
	}
}

func TestCollectionWaitsForAReplicaButNotForEver(t *testing.T) {
	for hold, want := range map[time.Duration]error{time.Hour: nil, time.Nanosecond: ErrStale} {
		env := realWorld
		env.background = false
		_, writer, replica := sharedPair(t, Options{ReplicaHold: hold, Compression: NoCompression}, env)
		rewrite := func(generation int) {
			if err := errors.Join(writeGeneration(writer, generation), writer.Compact(context.Background()), replica.Refresh()); err != nil {
				t.Fatal(err)
			}
		}
		rewrite(1)
		snapshot, _ := replica.NewSnapshot()
		rewrite(2)
		rewrite(3)
		if generation, err := readGeneration(snapshot); !errors.Is(err, want) || errors.Is(err, ErrCorrupt) || err == nil && generation != "000001" {
			t.Errorf("holding for %v, the old snapshot gives %q, %v", hold, generation, err)
		}
		if generation, err := readGeneration(replica); generation != "000003" {
			t.Errorf("holding for %v, the replica gives %q, %v", hold, generation, err)
		}
		if err := errors.Join(snapshot.Close(), replica.Refresh(), writer.Compact(context.Background())); err != nil {
			t.Fatal(err)
		}
		if stats := writer.Stats(); stats.Space.Used > 2*stats.LiveBytes {
			t.Errorf("once the replica lets go, %d bytes hold %d", stats.Space.Used, stats.LiveBytes)
		}
	}
}

func TestARefreshThatTheWriterOvertakesFindsNoDamage(t *testing.T) {
	dev, writer, replica := sharedPair(t, Options{}, manualWorld(testclock.New(), 1))
	drive := dev.(*simkv.Device)
	write := func(key string) error { return errors.Join(writer.Put([]byte(key), nil), writer.Sync()) }
	if err := write("first"); err != nil {
		t.Fatal(err)
	}
	// The replica has just found the log's second record absent.
	third := writer.origin.First(record.Log).Plus(2)
	drive.SetHook(func(c simkv.Command) simkv.Fault {
		if id, _ := record.ParseKey(c.Key); c.Op != simkv.OpRetrieve || id != third {
			return simkv.Fault{}
		}
		drive.SetHook(nil)
		return simkv.Fault{Err: errors.Join(write("second"), write("third"))}
	})
	if err := errors.Join(replica.Refresh(), failure(replica.Get([]byte("third")))); err != nil {
		t.Error(err)
	}
}
