package fscore

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func (f *fixture) requireNoCalls(what string) {
	f.t.Helper()
	if calls := f.kv.TakeCounts(); calls != (kvtest.Counts{}) {
		f.t.Errorf("%s used the store: %+v", what, calls)
	}
}

func (f *fixture) requireInodes(want int64) {
	f.t.Helper()
	if usage, err := f.Usage(); err != nil || usage.Inodes != want {
		f.t.Errorf("%d inodes are in use, and should be %d: %v", usage.Inodes, want, err)
	}
}

func TestUsageLeavesTheStoreAlone(t *testing.T) {
	f := newFixture(t)
	f.Release(f.file(f.Root(), "removed", randomBytes(1, 300_000)))
	must(t, f.Unlink(f.Root(), "removed"))
	f.kv.TakeCounts()
	f.requireInodes(1)
	f.requireNoCalls("Usage")
}

// A watched store is a replica that counts the reads of its snapshots as its own.
type watched struct{ *kvtest.Store }

func (watched) Follows() bool                    { return true }
func (watched) Refresh() error                   { return nil }
func (watched) Close() error                     { return nil }
func (w watched) Snapshot() (kv.Snapshot, error) { return w, nil }

func TestUsageLeavesAReplicaAlone(t *testing.T) {
	writer := newFixture(t)
	fs, err := Open(watched{writer.kv}, Options{})
	must(t, err)
	defer fs.Close()
	replica := &fixture{fs, t, writer.kv}
	writer.make(writer.Root(), "new", TypeRegular)
	must(t, replica.Recount())
	replica.kv.TakeCounts()
	replica.requireInodes(2)
	replica.requireNoCalls("Usage")
}

// The mount asks before each write.
func TestAbsentCapabilitiesAreLookedForOnce(t *testing.T) {
	f := newFixture(t)
	must(t, f.SetXattr(f.make(f.Root(), "file", TypeRegular), "user.a", nil, XattrAny))
	f = f.crash()
	n := f.at("file")
	for range 2 {
		f.kv.TakeCounts()
		_, err := f.GetXattr(n, CapabilityXattr)
		wantErr(t, "reading capabilities", err, syscall.ENODATA)
	}
	f.requireNoCalls("the second look")
	for _, name := range []string{CapabilityXattr, "user.b"} {
		must(t, f.SetXattr(n, name, []byte("x"), XattrAny))
		if _, err := f.GetXattr(n, CapabilityXattr); err != nil {
			t.Errorf("reading capabilities after setting %s: %v", name, err)
		}
	}
}

// A mute store can stop telling how full it is.
type mute struct {
	*kvtest.Store
	silent atomic.Bool
}

func (m *mute) Space() kv.Space {
	if m.silent.Load() {
		return kv.Space{}
	}
	return m.Store.Space()
}

func TestUnknownRoomIsNotUnboundedRoom(t *testing.T) {
	store := &mute{Store: kvtest.New()}
	store.SetCapacity(64 << 20)
	fs, err := Open(store, Options{SyncInterval: time.Hour})
	must(t, err)
	defer fs.Close()
	n, err := fs.Create(fs.Root(), "file", Spec{Mode: TypeRegular})
	must(t, err)
	must(t, fs.Sync())
	store.silent.Store(true)
	_, err = fs.Usage()
	wantErr(t, "Usage", err, errSpaceUnknown)
	wantErr(t, "Allocate", fs.Allocate(n, 0, 1<<40, false), errSpaceUnknown)
	store.SetCapacity(1)
	if err := fs.Write(n, []byte("x"), 0); Errno(err) != syscall.ENOSPC {
		t.Errorf("a write to a full store gave %v", err)
	}
}

// A drive that knows neither its capacity nor its usage shows only what was written since it was last asked.
func TestAnUnboundedStoreMayShowNothingUsed(t *testing.T) {
	store := &mute{Store: kvtest.New()}
	fs, err := Open(store, Options{})
	must(t, err)
	defer fs.Close()
	store.silent.Store(true)
	if usage, err := fs.Usage(); err != nil || usage.Available != unboundedRoom {
		t.Errorf("got %+v, %v", usage, err)
	}
}

// The kernel gives back its references to a removed file a moment after the removal.
func TestAFullStoreWaitsForTheReleaseOfARemovedFile(t *testing.T) {
	data := randomBytes(1, 600_000)
	for name, use := range map[string]func(*fixture, *Node) error{
		"write":    func(f *fixture, n *Node) error { return f.Write(n, data, 0) },
		"allocate": func(f *fixture, n *Node) error { return f.Allocate(n, 0, int64(len(data)), true) },
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFixture(t)
			f.kv.SetCapacity(1 << 20)
			removed, next := f.file(f.Root(), "removed", data), f.make(f.Root(), "next", TypeRegular)
			must(t, f.Unlink(f.Root(), "removed"))
			time.AfterFunc(releaseTime/2, func() { f.Release(removed) })
			if err := use(f, next); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestAllocatingAfterACutOfManyExtents(t *testing.T) {
	f := newFixture(t)
	n := f.make(f.Root(), "file", TypeRegular)
	for i := range int64(40_000) {
		must(t, f.Write(n, []byte("x"), i<<20))
	}
	must(t, f.Sync())
	full := f.kv.Space().Used
	f.kv.SetCapacity(full + 1<<10)
	f.stop() // the background may always come later
	f.background.Wait()
	_, err := f.SetAttr(n, Change{Fields: FieldSize, Size: 1<<20 + 1})
	must(t, errors.Join(err, f.Allocate(n, 0, full/2, false)))
}
