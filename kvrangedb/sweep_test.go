package kvrangedb

import (
	"cmp"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// What the sweep after a crash costs.

const sweptHomes = 3000

// crashWithLostHomes leaves the store closed, with sweptHomes direct keys in its index, and lost homes beside them.
func (f *fixture) crashWithLostHomes(lost int) {
	f.t.Helper()
	f.setAll(sweptHomes, 20, Hot)
	f.compact()
	f.restart()
	f.crashWithHomes(lost)
}

// crashWithHomes ends the store after a commit whose homes reach the drive, and whose log does not.
func (f *fixture) crashWithHomes(lost int) {
	f.t.Helper()
	f.failOn(ofKind(simkv.OpStore, record.Log), simkv.Fault{Err: errInjected})
	var b Batch
	for i := range lost {
		key := fmt.Sprint("lost ", i)
		b.PutWith([]byte(key), nil, PutOptions{Placement: Hot})
		f.known[key] = true
	}
	f.must(f.Apply(&b))
	f.stopDead(true)
	f.drive.SetHook(nil)
}

// homeReads counts the reads of homes while do runs.
func (f *fixture) homeReads(do func()) int64 {
	var reads atomic.Int64
	f.on(ofKind(simkv.OpRetrieve, record.Home), func() simkv.Fault {
		reads.Add(1)
		return simkv.Fault{}
	})
	defer f.drive.SetHook(nil)
	do()
	return reads.Load()
}

func (f *fixture) mustBeSwept() {
	f.t.Helper()
	if homes := len(f.records(record.Home)); homes != sweptHomes || len(f.states.Current().Ends) > 0 {
		f.t.Errorf("%d homes are left, and the ends %v", homes, f.states.Current().Ends)
	}
	f.verify()
}

// onePass is a device that lists many prefixes at once, as a drive does, and counts its passes.
type onePass struct {
	*simkv.Device
	passes int
}

func (d *onePass) List(prefix device.Prefix, visit func([]byte) error) error {
	return d.ListMany([]device.Prefix{prefix}, visit)
}

func (d *onePass) ListMany(prefixes []device.Prefix, visit func([]byte) error) error {
	d.passes++
	for _, prefix := range prefixes {
		if err := d.Device.List(prefix, visit); err != nil {
			return err
		}
	}
	return nil
}

func TestSweepListsOnceAndReadsOnlyHomesThatTheIndexLacks(t *testing.T) {
	const lost = 10
	f := startManual(t, simkv.Config{}, Options{})
	f.crashWithLostHomes(lost)
	dev := &onePass{Device: f.drive}
	var err error
	f.DB, err = OpenManual(dev, nil)
	f.must(err)
	// A lost home is read again before it is deleted.
	if reads := f.homeReads(func() { f.must(f.sweep()) }); dev.passes != 1 || reads != 2*lost {
		t.Errorf("%d passes over the device, and %d reads of homes", dev.passes, reads)
	}
	f.mustBeSwept()
}

func TestSweepOverlapsItsReads(t *testing.T) {
	const depth = 8
	f := startManual(t, simkv.Config{Limits: &device.Limits{QueueDepth: depth}}, Options{})
	f.crashWithLostHomes(10 * depth)
	f.start()
	var waiting atomic.Int32
	var overlapped atomic.Bool
	f.on(ofKind(simkv.OpRetrieve, record.Home), func() simkv.Fault {
		if waiting.Add(1) == 1 {
			overlapped.Store(soon(func() bool { return waiting.Load() >= depth }))
		}
		return simkv.Fault{}
	})
	f.must(f.sweep())
	if f.drive.SetHook(nil); !overlapped.Load() {
		t.Error("no other read was made while the first waited")
	}
	f.mustBeSwept()
}

func TestSweepGoesOnWhereItStopped(t *testing.T) {
	const unindexed = 1000
	f := startManual(t, simkv.Config{}, Options{})
	f.crashWithLostHomes(0)
	// Damaged homes are suspects that stay, so only saved progress can spare reading them again.
	for i := range uint64(unindexed) {
		f.must(f.drive.Store(record.ID{Kind: record.Home, Number: i}.Key(), []byte("damaged")))
	}
	f.start()
	f.failOn(onRecord(simkv.OpRetrieve, record.ID{Kind: record.Home, Number: unindexed - 1}), simkv.Fault{Err: errInjected})
	f.mustFail(f.sweep(), errInjected)
	f.drive.SetHook(nil)
	f.restart()
	const readsOfADamagedHome = 3
	if reads := f.homeReads(func() { f.must(f.sweep()) }); reads == 0 || reads > readsOfADamagedHome*unindexed/3 {
		t.Errorf("the second sweep made %d reads of %d homes", reads, unindexed)
	}
}

// journaled is a device with a journal, which outlives the power cuts of its drive.
type journaled struct {
	device.Device
	stored []string
	listed int
}

func (d *journaled) Store(key, value []byte) error {
	d.stored = append(d.stored, string(key))
	return d.Device.Store(key, value)
}

func (d *journaled) Create(key, value []byte) error {
	d.stored = append(d.stored, string(key))
	return d.Device.Create(key, value)
}

func (d *journaled) Position() device.Position { return device.Position(strconv.Itoa(len(d.stored))) }

func (d *journaled) ListSince(position device.Position, visit func([]byte) error) error {
	n, err := strconv.Atoi(string(position))
	for _, key := range d.stored[n:] {
		d.listed++
		err = cmp.Or(err, visit([]byte(key)))
	}
	return err
}

func TestSweepOfAJournalDoesNotGrowWithTheStore(t *testing.T) {
	const lost = 10
	f := blankManual(t, simkv.Config{}, Options{})
	dev := new(journaled)
	f.through = func(drive device.Device) device.Device {
		dev.Device = drive
		return dev
	}
	f.start()
	// Short epochs, too, move the start of the sweep on.
	for i := range sweptHomes {
		if f.set(numberedKey(i), 20, Hot); i%100 == 99 {
			f.restart()
		}
	}
	f.restart()
	f.crashWithHomes(lost)
	f.start()
	cost := f.cost(func() { f.must(f.sweep()) })
	if cost.Lists > 0 || cost.Reads > 3*lost || dev.listed > sweptHomes/10 {
		t.Errorf("the sweep took %+v, and was given %d keys", cost, dev.listed)
	}
	f.mustBeSwept()
	f.compact()
	if leaked, err := leaks(f.DB); err != nil || len(leaked) > 0 {
		t.Errorf("leaked %v, %v", leaked, err)
	}
}
