package kvrangedb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// fixture is an open store on a device in memory, and what the store should hold. Its methods fail the test on an
// error, so they are for the test's own goroutine.
type fixture struct {
	*DB
	t      *testing.T
	config simkv.Config
	given  Options
	env    environment
	drive  *simkv.Device
	// If set, the store reaches its drive through it.
	tap *tap
	// If set, the store reaches its drive through what this returns.
	through func(device.Device) device.Device
	want    contents
	// Every key that was ever written: Get must agree with a scan on those that are gone, too.
	known map[string]bool
}

// manualWorld has no background work, a fixed hash and a clock that stands still, so that a test repeats exactly.
// Unless it is asked to, it puts no value in the index, so that a test can fill packs with short ones.
func manualWorld(clock *testclock.Clock, seed uint64) environment {
	return environment{clock: clock, seed: func() uint64 { return seed }, pinOwner: realWorld.pinOwner}
}

// OpenManual is OpenDevice in such a world, but with the real one's placements.
func OpenManual(dev device.Device, opts *Options) (*DB, error) {
	env := manualWorld(testclock.New(), 1)
	env.inlineBelow = realWorld.inlineBelow
	return openDevice(dev, opts, env)
}

// startManual starts a store in such a world.
func startManual(t *testing.T, config simkv.Config, opts Options) *fixture {
	t.Helper()
	f := blankManual(t, config, opts)
	f.start()
	return f
}

func blankManual(t *testing.T, config simkv.Config, opts Options) *fixture {
	t.Helper()
	f := blankFixture(t, config, opts)
	f.env = manualWorld(testclock.New(), 1)
	return f
}

func startFixture(t *testing.T, config simkv.Config, opts Options) *fixture {
	t.Helper()
	f := blankFixture(t, config, opts)
	f.start()
	return f
}

// blankFixture has an empty drive, and is not started.
func blankFixture(t *testing.T, config simkv.Config, opts Options) *fixture {
	t.Helper()
	drive, err := simkv.NewMemory(config)
	if err != nil {
		t.Fatal(err)
	}
	f := &fixture{t: t, config: config, given: opts, drive: drive, want: contents{}, known: map[string]bool{}}
	f.env = realWorld
	f.env.seed = func() uint64 { return 1 }
	t.Cleanup(f.discard)
	return f
}

func (f *fixture) discard() {
	if f.DB != nil {
		f.drive.SetHook(nil)
		_ = f.Close() // the test may have closed it, or broken its drive
		f.DB = nil
	}
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) mustFail(err, want error) {
	f.t.Helper()
	if !errors.Is(err, want) {
		f.t.Fatalf("got %v, want %v", err, want)
	}
}

func (f *fixture) tryStart() (err error) {
	var dev device.Device = f.drive
	if f.tap != nil {
		dev = f.tap
	}
	if f.through != nil {
		dev = f.through(dev)
	}
	f.DB, err = openDevice(dev, &f.given, f.env)
	return err
}

func (f *fixture) start() {
	f.t.Helper()
	f.must(f.tryStart())
}

func (f *fixture) restart() {
	f.t.Helper()
	f.must(f.Close())
	f.start()
}

// stopDead ends the store with no chance to write. The drive keeps all that it was given, or only what was flushed.
func (f *fixture) stopDead(keepUnflushed bool) {
	next := f.drive.CutPower(func() bool { return keepUnflushed })
	_ = f.Close() // every command fails
	if f.drive = next; f.tap != nil {
		f.tap.Device = next
	}
}

func numberedKey(i int) string { return fmt.Sprintf("key-%07d", i) }

var valuesMade atomic.Uint64

// freshValue returns a value that differs from all others, if it has room to, and does not compress.
func freshValue(size int) []byte {
	return testgen.Noise(valuesMade.Add(1), size)
}

func (f *fixture) trySet(key string, size int, placement Placement) error {
	value := freshValue(size)
	err := f.PutWith([]byte(key), value, PutOptions{Placement: placement})
	if f.known[key] = true; err == nil {
		f.want[key] = string(value)
	}
	return err
}

func (f *fixture) set(key string, size int, placement Placement) {
	f.t.Helper()
	f.must(f.trySet(key, size, placement))
}

// setAll writes the first n numbered keys.
func (f *fixture) setAll(n, size int, placement Placement) {
	f.t.Helper()
	for i := range n {
		f.set(numberedKey(i), size, placement)
	}
}

func (f *fixture) unset(key string) {
	f.t.Helper()
	f.must(f.Delete([]byte(key)))
	delete(f.want, key)
}

func (f *fixture) unsetRange(start, end string) {
	f.t.Helper()
	f.must(f.DeleteRange([]byte(start), []byte(end)))
	maps.DeleteFunc(f.want, func(key, _ string) bool { return start <= key && key < end })
}

// step takes one step of one job, and makes the result durable.
func (f *fixture) step(job func() (bool, error)) error {
	return f.catalog.Do(func() error {
		_, err := job()
		return cmp.Or(err, f.catalog.Persist())
	})
}

func (f *fixture) compactIndex(goal scheduler.Goal) error {
	return f.step(func() (bool, error) { return f.flusher.CompactIndex(goal.Urge) })
}

func (f *fixture) writeBackStep(goal scheduler.Goal) error {
	return f.step(func() (bool, error) { return f.writeBack.Step(goal.StaleShare) })
}

func (f *fixture) collect(goal scheduler.Goal) error {
	return f.step(func() (bool, error) { return f.collector.Step(goal.Collect) })
}

// toIndex flushes the memtable, and does no other maintenance.
func (f *fixture) toIndex() {
	f.t.Helper()
	f.commits.Rotate()
	f.must(f.step(f.flusher.FlushImmutable))
}

// fold is toIndex, and leaves one layer in each partition.
func (f *fixture) fold() {
	f.t.Helper()
	for f.toIndex(); f.catalog.Index().NeedsCompaction(scheduler.Rest.Urge) || f.catalog.Index().NeedsExpansion(); {
		f.must(f.compactIndex(scheduler.Rest))
	}
}

// newest returns the store's durable manifest.
func (f *fixture) newest() (manifest.Head, *manifest.Manifest) {
	f.t.Helper()
	head, m, err := manifest.Newest(f.dev, f.objects, f.origin.Store)
	f.must(err)
	return head, m
}

func (f *fixture) compact() {
	f.t.Helper()
	f.must(f.Compact(context.Background()))
}

func (f *fixture) newWorker() *scheduler.Worker {
	return f.scheduler.NewWorker(f.bell, f.tenure.Fenced)
}

// idle does, for a store with no background work, what its worker would in so many ticks.
func (f *fixture) idle(w *scheduler.Worker, ticks int) {
	f.t.Helper()
	for range ticks {
		f.must(w.RunOneTick())
	}
}

// holds returns an error unless a scan of r, and a Get of every known key, give one of the allowed contents.
func (f *fixture) holds(r Reader, allowed ...contents) error {
	found, err := readContents(r)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(allowed, func(c contents) bool { return maps.Equal(c, found) }) {
		return fmt.Errorf("a scan is wrong: %s", difference(found, allowed[0]))
	}
	for key := range f.known {
		if err := found.agrees(r, []byte(key)); err != nil {
			return err
		}
	}
	return nil
}

// verify holds the store to what it should have, and runs the checker.
func (f *fixture) verify() {
	f.t.Helper()
	f.must(f.holds(f.DB, f.want))
	f.must(f.sound())
}

func (f *fixture) sound() error {
	report, err := f.Check(context.Background(), nil)
	if err == nil && len(report.Damage) > 0 {
		err = fmt.Errorf("the checker finds %v", report.Damage)
	}
	return err
}

// records returns those of one kind that the drive has.
func (f *fixture) records(kind record.Kind) (ids []record.ID) {
	for _, key := range f.drive.Keys() {
		if id, _ := record.ParseKey(key); id.Kind == kind {
			ids = append(ids, id)
		}
	}
	return ids
}

// image is the records of a drive.
type image map[record.ID][]byte

func (f *fixture) image() image {
	f.t.Helper()
	records := image{}
	for _, key := range f.drive.Keys() {
		value, err := f.drive.Retrieve(key, []byte{})
		f.must(err)
		id, _ := record.ParseKey(key)
		records[id] = value
	}
	return records
}

// twin returns a fixture like f on a drive that holds records. It is not started.
func (f *fixture) twin(records image) *fixture {
	f.t.Helper()
	g := blankFixture(f.t, f.config, f.given)
	g.env = f.env
	g.want, g.known = maps.Clone(f.want), maps.Clone(f.known)
	for id, value := range records {
		f.must(g.drive.Store(id.Key(), value))
	}
	f.must(g.drive.Flush())
	return g
}

// cost returns the device commands that are made while do runs.
func (f *fixture) cost(do func()) device.Counters {
	before := f.drive.Counters()
	do()
	return f.drive.Counters().Since(before)
}

// match picks device commands.
type match func(simkv.Op, record.ID) bool

func ofKind(op simkv.Op, kinds ...record.Kind) match {
	return func(o simkv.Op, id record.ID) bool { return o == op && slices.Contains(kinds, id.Kind) }
}

func onRecord(op simkv.Op, want record.ID) match {
	return func(o simkv.Op, id record.ID) bool { return o == op && id == want }
}

func (f *fixture) on(m match, do func() simkv.Fault) {
	f.drive.SetHook(func(c simkv.Command) simkv.Fault {
		if id, _ := record.ParseKey(c.Key); m(c.Op, id) {
			return do()
		}
		return simkv.Fault{}
	})
}

func (f *fixture) failOn(m match, fault simkv.Fault) { f.on(m, func() simkv.Fault { return fault }) }

// pauseIn runs do on another goroutine, and returns once that is about to make a matching command. Finish lets it
// go on, and returns its result.
func (f *fixture) pauseIn(m match, do func() error) (finish func() error) {
	f.t.Helper()
	reached, resume, result := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	var taken atomic.Bool
	f.on(m, func() simkv.Fault {
		if !taken.Swap(true) {
			close(reached)
			<-resume
		}
		return simkv.Fault{}
	})
	go func() { result <- do() }()
	select {
	case <-reached:
	case err := <-result:
		f.t.Fatalf("the call made no such command, and returned %v", err)
	}
	finish = sync.OnceValue(func() error {
		close(resume)
		return <-result
	})
	f.t.Cleanup(func() { _ = finish() })
	return finish
}

// soon waits until done. Its limit is only there to end a test that has failed.
func soon(done func() bool) bool {
	for limit := time.Now().Add(2 * time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(limit) {
			return false
		}
	}
	return true
}

// waitsIn reports whether a goroutine waits on a condition inside the named function.
func waitsIn(function string) bool {
	stacks := make([]byte, 4<<20)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if strings.Contains(stack, "[sync.Cond.Wait") && strings.Contains(stack, function) {
			return true
		}
	}
	return false
}

// await waits for what the store should do unasked.
func (f *fixture) await(what string, done func() bool) {
	f.t.Helper()
	if !soon(done) {
		f.t.Fatalf("%s: it did not happen\n%+v", what, f.Stats())
	}
}

// scaled returns n, or a part of it in a short run.
func scaled(n, shortShare int) int {
	if testing.Short() {
		return n / shortShare
	}
	return n
}
