package fscore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// A fixture is a file system on a store in memory, which does nothing unasked and is checked when the test ends.
// Unless a test gives a BundleTime, each operation reaches the store at once.
type fixture struct {
	*FS
	t  *testing.T
	kv *kvtest.Store
}

func newFixture(t *testing.T) *fixture { return openFixture(t, kvtest.New(), Options{}) }

func openFixture(t *testing.T, store *kvtest.Store, opts Options) *fixture {
	t.Helper()
	f := openUnchecked(t, store, opts)
	t.Cleanup(func() {
		f.Close()
		requireSound(t, store)
	})
	return f
}

func openUnchecked(t *testing.T, store *kvtest.Store, opts Options) *fixture {
	t.Helper()
	if opts.SyncInterval == 0 {
		opts.SyncInterval = time.Hour
	}
	if opts.BundleTime == 0 {
		opts.BundleTime = -1
	}
	fs, err := Open(store, opts)
	must(t, err)
	t.Cleanup(func() { fs.Close() })
	return &fixture{fs, t, store}
}

// crash opens what the store would hold if the process died now.
func (f *fixture) crash() *fixture { return openFixture(f.t, f.kv.Fork(), Options{}) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func requireSound(t *testing.T, store *kvtest.Store) *Report {
	t.Helper()
	report, err := Check(context.Background(), store, CheckOptions{})
	must(t, err)
	if len(report.Problems) > 0 {
		t.Fatalf("the check found %+v", report.Problems)
	}
	return report
}

func (f *fixture) make(dir *Node, name string, typ uint32) *Node {
	f.t.Helper()
	spec := Spec{Mode: typ | 0o755}
	if typ == TypeSymlink {
		spec.Target = "target"
	}
	n, err := f.Create(dir, name, spec)
	must(f.t, err)
	return n
}

func (f *fixture) file(dir *Node, name string, data []byte) *Node {
	f.t.Helper()
	n := f.make(dir, name, TypeRegular)
	must(f.t, f.Write(n, data, 0))
	return n
}

func (f *fixture) find(path string) (*Node, error) {
	n := f.Root()
	for name := range strings.SplitSeq(path, "/") {
		var err error
		if n, err = f.Lookup(n, name); err != nil {
			return nil, err
		}
	}
	return n, nil
}

func (f *fixture) at(path string) *Node {
	f.t.Helper()
	n, err := f.find(path)
	must(f.t, err)
	return n
}

func (f *fixture) tryRead(path string) ([]byte, error) {
	n, err := f.find(path)
	if err != nil {
		return nil, err
	}
	data := make([]byte, n.Attr().Size)
	_, err = f.Read(n, data, 0)
	return data, err
}

func (f *fixture) contents(n *Node) []byte {
	f.t.Helper()
	data := make([]byte, n.Attr().Size+1)
	got, err := f.Read(n, data, 0)
	must(f.t, err)
	return data[:got]
}

func (f *fixture) names(dir *Node) (names []string) {
	f.t.Helper()
	must(f.t, f.List(dir, ListOptions{}, func(e *Entry) bool {
		names = append(names, string(e.Name))
		return true
	}))
	return names
}

func randomBytes(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

func nth(i int) string { return fmt.Sprintf("f%05d", i) }

// eventually waits for the background to bring something about.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
