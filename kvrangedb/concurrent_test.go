package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
)

// startBusy starts a store with tiny memtables and a real worker, on a drive whose commands often give way to
// other goroutines.
func startBusy(t *testing.T, depth int, opts Options) *fixture {
	t.Helper()
	opts.MemtableSize = 1 << 10
	f := startFixture(t, simkv.Config{Volatile: true, Limits: &device.Limits{OptimalValue: 256, MaxValue: 1024, QueueDepth: depth}}, opts)
	f.jostle()
	return f
}

func (f *fixture) jostle() {
	f.drive.SetHook(func(simkv.Command) simkv.Fault {
		if rand.IntN(4) == 0 {
			runtime.Gosched()
		}
		return simkv.Fault{}
	})
}

// beside runs work on each of n goroutines, and compactions until they are done.
func (f *fixture) beside(n int, work func(client int, random *rand.Rand) error) error {
	var clients, compactor errgroup.Group
	var done atomic.Bool
	for client := range n {
		clients.Go(func() error { return work(client, rand.New(rand.NewPCG(uint64(client), 9))) })
	}
	compactor.Go(func() (err error) {
		for ; err == nil && !done.Load(); time.Sleep(5 * time.Millisecond) {
			err = f.compactNow()
		}
		return err
	})
	err := clients.Wait()
	done.Store(true)
	return errors.Join(err, compactor.Wait())
}

// access is one call on a key. The empty value stands for an absent key.
type access struct {
	key, value string
	write      bool
}

var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			key := op.Input.(access).key
			byKey[key] = append(byKey[key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.write || a.value == state, a.value
	},
}

func randomAccess(db *DB, random *rand.Rand) (access, error) {
	a := access{key: numberedKey(random.IntN(24))}
	key, after := []byte(a.key), []byte(a.key+"\x00")
	var value []byte
	var err error
	n := random.IntN(20)
	switch a.write = n < 9; {
	case n < 6:
		value = freshValue([]int{20, 20, 200, 1500}[random.IntN(4)])
		err = db.PutWith(key, value, PutOptions{Placement: []Placement{Auto, Hot, Hot}[n%3]})
	case n < 8:
		err = db.Delete(key)
	case n < 9:
		err = db.DeleteRange(key, after)
	case n < 16:
		value, err = db.Get(key)
	default:
		var it *Iterator
		if it, err = db.NewIter(&IterOptions{ScanLength: 3}); err != nil {
			return a, err
		}
		if (n%2 == 0 && it.Seek(key) || n%2 == 1 && it.SeekLT(after)) && string(it.Key()) == a.key {
			value, _ = it.Value() // Close returns the error
			value = slices.Clone(value)
		}
		err = it.Close()
	}
	if a.value = string(value); errors.Is(err, ErrNotFound) {
		err = nil
	}
	return a, err
}

func TestSingleKeyHistoriesAreLinearizable(t *testing.T) {
	for name, c := range map[string]struct {
		depth int
		opts  Options
	}{
		"defaults":               {1, Options{}},
		"no filter and no cache": {1, Options{DisableRangeFilter: true, IndexCacheSize: -1}},
		"queue and value cache":  {4, Options{DisableRangeFilter: true, IndexCacheSize: 512}},
		"shared":                 {4, Options{Shared: true, ValueCacheSize: -1}},
	} {
		t.Run(name, func(t *testing.T) {
			f := startBusy(t, c.depth, c.opts)
			var clock atomic.Int64
			histories := make([][]porcupine.Operation, 6)
			f.must(f.beside(len(histories), func(client int, random *rand.Rand) error {
				for range scaled(4000, 4) {
					call := clock.Add(1)
					a, err := randomAccess(f.DB, random)
					if err != nil {
						return fmt.Errorf("%s: %w", a.key, err)
					}
					histories[client] = append(histories[client], porcupine.Operation{ClientId: client, Input: a, Call: call, Return: clock.Add(1)})
				}
				return nil
			}))
			if !porcupine.CheckOperations(registers, slices.Concat(histories...)) {
				t.Error("the history is not linearizable")
			}
			done := f.Stats().Maintenance
			if done.Failures > 0 || done.Flushes == 0 || done.PacksDeleted == 0 || done.WrittenBack == 0 && !c.opts.Shared {
				t.Errorf("maintenance did %+v", done)
			}
			f.must(f.sound())
		})
	}
}

// Each client writes its counter to a new direct key, to an old one and to a packed one, in one batch.
func TestPowerCutsUnderConcurrentWriters(t *testing.T) {
	const clients, window = 4, 3
	keyOf := func(client, n int) []byte { return fmt.Appendf(nil, "%d/new/%d", client, n) }
	f := startBusy(t, 4, Options{DisableRangeFilter: true})
	var acknowledged, synced [clients]int
	for round := range scaled(60, 4) {
		var commits atomic.Int64
		var next *simkv.Device
		err := f.beside(clients, func(client int, random *rand.Rand) error {
			for {
				n := acknowledged[client] + 1
				var b Batch
				value := []byte(strconv.Itoa(n))
				b.PutWith(keyOf(client, n), value, PutOptions{Placement: Hot})
				b.PutWith(fmt.Append(nil, client, "/direct"), value, PutOptions{Placement: Hot})
				b.Put(fmt.Append(nil, client, "/packed"), value)
				b.Delete(keyOf(client, n-window))
				if err := f.Apply(&b); err != nil {
					return err
				}
				if acknowledged[client] = n; random.IntN(16) == 0 && f.Sync() == nil {
					synced[client] = n
				}
				if commits.Add(1) == int64(20+round) {
					next = f.drive.CutPower(func() bool { return random.IntN(8) > round%4 })
				}
			}
		})
		f.mustFail(err, simkv.ErrPowerCut)
		f.discard()
		f.drive = next
		f.jostle()
		f.start()
		clear(f.want)
		for client := range clients {
			value, _ := f.Get(fmt.Append(nil, client, "/packed")) // verify meets any failure again
			n, _ := strconv.Atoi(string(value))
			if n < synced[client] || n > acknowledged[client] {
				t.Fatalf("client %d is at %d, after %d were synced and %d acknowledged", client, n, synced[client], acknowledged[client])
			}
			for i := max(1, min(n, synced[client])-window); i <= acknowledged[client]+1; i++ {
				if f.known[string(keyOf(client, i))] = true; n-window < i && i <= n {
					f.want[string(keyOf(client, i))] = strconv.Itoa(i)
				}
			}
			if acknowledged[client], synced[client] = n, n; n > 0 {
				f.want[fmt.Sprint(client, "/direct")], f.want[fmt.Sprint(client, "/packed")] = string(value), string(value)
			}
		}
		f.verify()
		clear(f.known)
	}
}

func TestCloseRacesWithCallers(t *testing.T) {
	goroutines := runtime.NumGoroutine()
	for round := range scaled(40, 4) {
		f := startBusy(t, 1+round%2*3, Options{SyncWrites: round%3 == 0})
		var calls atomic.Int64
		var closers sync.WaitGroup
		var closed atomic.Int32
		others := []func() error{
			f.Sync,
			func() error { return f.sound() },
			func() error { return f.Update(func(tx *Tx) error { return tx.Put(freshValue(16), nil) }) },
			func() error {
				snapshot, err := f.NewSnapshot()
				if f.Stats(); err == nil {
					_, err = readContents(snapshot)
					err = errors.Join(err, snapshot.Close())
				}
				return err
			},
		}
		_ = f.beside(4+len(others), func(client int, random *rand.Rand) (err error) { // each error is looked at below
			for err == nil || errors.Is(err, ErrConflict) {
				if client < len(others) {
					err = others[client]()
					runtime.Gosched()
				} else if _, err = randomAccess(f.DB, random); calls.Add(1) == int64(50+10*round) {
					for range 2 {
						closers.Go(func() {
							if err := f.Close(); err == nil {
								closed.Add(1)
							} else if !errors.Is(err, ErrClosed) {
								t.Errorf("Close: %v", err)
							}
						})
					}
				}
			}
			if !errors.Is(err, ErrClosed) {
				t.Errorf("client %d: %v", client, err)
			}
			return nil
		})
		if closers.Wait(); closed.Load() != 1 {
			t.Fatalf("%d calls of Close succeeded", closed.Load())
		}
		f.start()
		f.must(f.sound())
		f.discard()
	}
	awaitGoroutines(t, goroutines)
}

func TestNothingWorksOrPanicsAfterClose(t *testing.T) {
	f := startFixture(t, simkv.Config{}, Options{ValueCacheSize: 1 << 20})
	f.setAll(3, 10, Auto)
	key, ctx := []byte(numberedKey(0)), context.Background()
	snapshot, err := f.NewSnapshot()
	f.must(err)
	it, err := f.NewIter(nil)
	f.must(err)
	it.First()
	var escaped *Tx
	f.mustFail(f.Update(func(tx *Tx) error {
		escaped = tx
		return errors.Join(tx.Put(key, nil), f.Close())
	}), ErrClosed)

	var errs []error
	for _, r := range []Reader{f.DB, snapshot, escaped} {
		errs = append(errs, failure(r.Get(key)), failure(r.AppendValue(nil, key)), failure(r.GetMany([][]byte{key})), failure(r.NewIter(nil)))
	}
	did := f.cost(func() {
		errs = append(errs, f.Put(key, nil), f.Delete(key), f.DeleteRange(nil, nil), f.Apply(nil), f.Apply(new(Batch)), f.Sync(),
			f.Compact(ctx), f.Update(nil), failure(f.NewSnapshot()), failure(f.Check(ctx, nil)), f.Backup(ctx, "mem:", nil),
			escaped.Put(key, nil), escaped.Delete(key), failure(it.Value()), it.Close(), f.Close())
	})
	for i, err := range errs {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("call %d gives %v", i, err)
		}
	}
	if it.Next() || it.Last() || it.Key() != nil || it.Tag() != nil || f.Stats().Commits != 3 || did != (device.Counters{}) {
		t.Errorf("the iterator moves, the statistics are gone, or the drive is in use: %+v", did)
	}
	f.must(snapshot.Close())
}

func failure[T any](_ T, err error) error { return err }

func TestSyncedWritersShareFlushes(t *testing.T) {
	const writers = 32
	f := startManual(t, simkv.Config{Volatile: true}, Options{SyncWrites: true})
	f.set("first", 1, Auto)
	did := f.cost(func() {
		finish := f.pauseIn(func(op simkv.Op, _ record.ID) bool { return op == simkv.OpFlush },
			func() error { return f.Delete([]byte("absent")) })
		var group errgroup.Group
		var returned atomic.Int32
		for i := range writers {
			f.want[numberedKey(i)] = "v"
			group.Go(func() error {
				defer returned.Add(1)
				return f.Put([]byte(numberedKey(i)), []byte("v"))
			})
		}
		f.await("all have committed", func() bool { return f.Stats().Commits == writers+2 })
		if returned.Load() > 0 {
			t.Error("a write returned before its flush")
		}
		f.must(errors.Join(finish(), group.Wait()))
	})
	if did.Flushes != 2 || did.Writes != 2 {
		t.Errorf("%d writers behind one flush took %+v", writers, did)
	}
	f.stopDead(false)
	f.start()
	f.verify()
}

func sumOf(r Reader) (total int, err error) {
	accounts, err := readContents(r)
	for _, balance := range accounts {
		n, _ := strconv.Atoi(strings.TrimSpace(balance))
		total += n
	}
	return total, err
}

func TestTransfersKeepTheirTotal(t *testing.T) {
	const accounts, opening = 12, 1000
	f := startBusy(t, 1, Options{})
	for i := range accounts {
		f.must(f.Put([]byte(numberedKey(i)), []byte(strconv.Itoa(opening))))
	}
	keepsTotal := func(r Reader) error {
		total, err := sumOf(r)
		if err == nil && total != accounts*opening {
			err = fmt.Errorf("the total is %d", total)
		}
		return err
	}
	var conflicts atomic.Int64
	f.must(f.beside(6, func(client int, random *rand.Rand) error {
		transfer := func(tx *Tx) error {
			amount := random.IntN(100)
			for _, change := range []int{amount, -amount} {
				key := []byte(numberedKey(random.IntN(accounts)))
				value, err := tx.Get(key)
				balance, _ := strconv.Atoi(strings.TrimSpace(string(value)))
				// The padding makes some balances direct.
				if err = errors.Join(err, tx.Put(key, fmt.Appendf(nil, "%*d", random.IntN(200), balance+change))); err != nil {
					return err
				}
				runtime.Gosched()
			}
			return keepsTotal(tx)
		}
		for range scaled(1000, 4) {
			var err error
			if client == 0 {
				err = keepsTotal(f.DB)
			} else if err = f.Update(transfer); errors.Is(err, ErrConflict) {
				conflicts.Add(1)
				continue
			}
			if err != nil {
				return err
			}
		}
		return nil
	}))
	if commits := f.Stats().Commits; conflicts.Load() == 0 || commits < 100 {
		t.Errorf("there were %d commits and %d conflicts", commits, conflicts.Load())
	}
	f.restart()
	f.must(errors.Join(keepsTotal(f.DB), f.sound()))
}

func TestWhatATransactionConflictsWith(t *testing.T) {
	flushes := func(f *fixture, n int) {
		for range n {
			f.set("elsewhere", 1, Auto)
			f.toIndex()
		}
	}
	for name, c := range map[string]struct {
		meanwhile func(*fixture)
		want      error
	}{
		"nothing":                {func(*fixture) {}, nil},
		"a key that it read":     {func(f *fixture) { f.set("read", 1, Auto) }, nil},
		"a range beside its key": {func(f *fixture) { f.unsetRange("a", "deleted") }, nil},
		"moves and write-back":   {(*fixture).compact, nil},
		"as many flushes as fit": {func(f *fixture) { flushes(f, commit.MaxHistory) }, nil},
		"too many flushes":       {func(f *fixture) { flushes(f, commit.MaxHistory+1) }, ErrConflict},
		"a put":                  {func(f *fixture) { f.set("put", 1, Auto) }, ErrConflict},
		"a new home":             {func(f *fixture) { f.set("deleted", 1, Hot) }, ErrConflict},
		"a delete of no key":     {func(f *fixture) { f.unset("deleted") }, ErrConflict},
		"a range delete":         {func(f *fixture) { f.unsetRange("p", "q") }, ErrConflict},
		"another transaction":    {func(f *fixture) { f.setAway("put") }, ErrConflict},
		"a put that is compacted": {func(f *fixture) {
			f.set("put", 1, Auto)
			f.compact()
			f.setAway("a transaction that ends first")
		}, ErrConflict},
	} {
		t.Run(name, func(t *testing.T) {
			f := startTapped(t)
			f.setAway("put")
			f.set("read", 9, Auto)
			seen := contents{"put": "mine", "read": f.want["read"]}
			f.mustFail(f.Update(func(tx *Tx) error {
				f.must(errors.Join(tx.Put([]byte("put"), []byte("mine")), tx.Delete([]byte("deleted"))))
				c.meanwhile(f)
				return f.holds(tx, seen)
			}), c.want)
			if c.want == nil {
				f.want["put"] = "mine"
			}
			f.verify()
		})
	}
}

func TestTransactionThatFailsOrPanicsLeavesNothing(t *testing.T) {
	f := startTapped(t)
	f.mustFail(f.Update(func(tx *Tx) error { return errors.Join(tx.Put([]byte("key"), nil), errInjected) }), errInjected)
	func() {
		defer func() { _ = recover() }()
		t.Error(f.Update(func(tx *Tx) error { panic(tx.Put([]byte("key"), nil)) }))
	}()
	f.set("other", 1, Auto)
	if f.compact(); len(f.states.OldReaders()) > 0 {
		t.Error("a state is still pinned")
	}
	f.verify()
}
