package parttest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
)

// Key returns the i-th key. They ascend.
func Key(i int) string { return fmt.Sprintf("key-%05d", i) }

// Value returns size bytes that depend on i.
func Value(i, size int) string {
	value := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8), byte(i >> 16)}).Read(value) // it cannot fail
	return string(value)
}

// Absent is the value of a key that is not there.
const Absent = "(absent)"

// Must fails the test on an error.
func (r *Rig) Must(err error) {
	r.T.Helper()
	if err != nil {
		r.T.Fatal(err)
	}
}

// MustFail fails the test unless err is want.
func (r *Rig) MustFail(err, want error) {
	r.T.Helper()
	if !errors.Is(err, want) {
		r.T.Fatalf("got %v, want %v", err, want)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// Commit commits the batch that fill makes, as tx's unless that is nil.
func (r *Rig) Commit(tx *commit.Tx, fill func(*commit.Batch)) error {
	var b commit.Batch
	fill(&b)
	return r.Commits.Commit(commit.NewScratch(), &b, tx)
}

// TryPut commits one put. A value of over half a pack belongs at home.
func (r *Rig) TryPut(key, value string) error {
	return r.Commit(nil, func(b *commit.Batch) { b.Put([]byte(key), []byte(value), nil, homes.Auto) })
}

// Put is TryPut.
func (r *Rig) Put(key, value string) {
	r.T.Helper()
	r.Must(r.TryPut(key, value))
}

// PutAll gives each of the first n keys its Value.
func (r *Rig) PutAll(n, size int) {
	r.T.Helper()
	for i := range n {
		r.Put(Key(i), Value(i, size))
	}
}

// Delete commits one delete.
func (r *Rig) Delete(key string) {
	r.T.Helper()
	r.Must(r.Commit(nil, func(b *commit.Batch) { b.Delete([]byte(key)) }))
}

// Inside runs a piece of maintenance.
func (r *Rig) Inside(piece func() error) {
	r.T.Helper()
	r.Must(r.Catalog.Do(piece))
}

func (r *Rig) flushImmutable() error {
	_, err := r.Flusher.FlushImmutable()
	return err
}

// Flush puts every commit in the index, and writes no manifest.
func (r *Rig) Flush() {
	r.T.Helper()
	r.Commits.Rotate()
	r.Inside(r.flushImmutable)
}

// Fold is Flush, leaves no superseded entry, and persists.
func (r *Rig) Fold() {
	r.T.Helper()
	r.Flush()
	r.Inside(func() (err error) {
		for more := true; more && err == nil; {
			more, err = r.Flusher.CompactIndex(index.FoldAll)
		}
		return errors.Join(err, r.Catalog.Persist())
	})
}

// Snapshot pins the store as it is, until the end of the test at the latest.
func (r *Rig) Snapshot() *query.Snapshot {
	r.T.Helper()
	s := new(query.Snapshot)
	r.Must(s.Open(r.Queries, nil))
	r.T.Cleanup(s.Close)
	return s
}

// Has fails the test unless key has that value, which may be Absent.
func (r *Rig) Has(key, want string) {
	r.T.Helper()
	r.HasIn(r.Queries, key, want)
}

// HasIn is Has in a snapshot.
func (r *Rig) HasIn(from query.Source, key, want string) {
	r.T.Helper()
	got, err := query.Get(from, []byte(key))
	if errors.Is(err, device.ErrNotFound) {
		got, err = []byte(Absent), nil
	}
	if err != nil || string(got) != want {
		r.T.Fatalf("%s is %.20q (%v), want %.20q", key, got, err, want)
	}
}

// HasAll fails the test unless the store has what PutAll put.
func (r *Rig) HasAll(n, size int) {
	r.T.Helper()
	for i := range n {
		r.Has(Key(i), Value(i, size))
	}
}

// Entry returns what the index has for key, or an entry with no key.
func (r *Rig) Entry(key string) *index.Entry {
	r.T.Helper()
	e := new(index.Entry)
	found, err := r.Catalog.Index().Get([]byte(key), e, nil)
	r.Must(err)
	if !found {
		return new(index.Entry)
	}
	return e
}

// Newest returns the newest manifest on the drive.
func (r *Rig) Newest() (manifest.Head, *manifest.Manifest) {
	r.T.Helper()
	head, m, err := manifest.Newest(r.Drive, r.Objects, r.Origin.Store)
	r.Must(err)
	return head, m
}

// Records counts those of one kind that the drive has.
func (r *Rig) Records(kind record.Kind) (n int) {
	for _, key := range r.Drive.Keys() {
		id, _ := record.ParseKey(key)
		if id.Kind == kind {
			n++
		}
	}
	return n
}

// Cost returns the commands that the drive gets while do runs.
func (r *Rig) Cost(do func()) device.Counters {
	before := r.Drive.Counters()
	do()
	return r.Drive.Counters().Since(before)
}

// ErrInjected is a failure of the drive.
var ErrInjected = errors.New("injected failure")

// FailWrites makes every write of a kind of record fail with err, until heal.
func (r *Rig) FailWrites(kind record.Kind, err error) (heal func()) {
	r.Drive.SetHook(func(c simkv.Command) simkv.Fault {
		id, _ := record.ParseKey(c.Key)
		if id.Kind == kind && (c.Op == simkv.OpStore || c.Op == simkv.OpCreate) {
			return simkv.Fault{Err: err}
		}
		return simkv.Fault{}
	})
	return func() { r.Drive.SetHook(nil) }
}

// Garble changes the last byte of a record.
func (r *Rig) Garble(id record.ID) {
	r.T.Helper()
	r.Must(r.Drive.Damage(id.Key(), func(value []byte) []byte {
		value[len(value)-1] ^= 1
		return value
	}))
}

// CutPower ends the rig. It returns options that open the store on what the drive had flushed, or on all that it had.
func (r *Rig) CutPower(keepUnflushed bool) Options {
	opts := r.Options
	opts.Drive = r.Drive.CutPower(func() bool { return keepUnflushed })
	return opts
}
