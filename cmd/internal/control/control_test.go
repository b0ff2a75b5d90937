package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A slowHandler compacts until it is cancelled, and fails each backup.
type slowHandler struct{ started, ended chan struct{} }

func (slowHandler) Stats() (Stats, error) { return Stats{Inodes: 7}, nil }

func (h slowHandler) Compact(ctx context.Context) error {
	h.started <- struct{}{}
	<-ctx.Done()
	h.ended <- struct{}{}
	return ctx.Err()
}

func (slowHandler) Backup(_ context.Context, location string, progress kvrangedb.Progress) error {
	progress(1, 2)
	return fmt.Errorf("%s: %w", location, kvrangedb.ErrNoSpace)
}

// Scrub finds one fault, and says what it was asked for.
func (slowHandler) Scrub(_ context.Context, req scrub.Request, _ kvrangedb.Progress) (*scrub.Result, error) {
	return &scrub.Result{Bytes: req.BytesPerSecond, Faults: []scrub.Fault{{Paths: [][]byte{[]byte("/not text \xff")}}}}, nil
}

func (slowHandler) Remount(Remount) error { return nil }

func listen(t *testing.T) (*Server, *Client, slowHandler) {
	handler := slowHandler{make(chan struct{}, 1), make(chan struct{}, 1)}
	server, client := listenWith(t, handler)
	return server, client, handler
}

func listenWith(t *testing.T, handler Handler) (*Server, *Client) {
	mount := mounttab.Entry{Source: mounttab.Source(t.TempDir()), Device: "0:0"}
	server := Listen(mount, Store{Identity: mounttab.Identity(mount.Source)}, handler, slog.Default())
	t.Cleanup(server.Close)
	client, err := reach(mount)
	if err != nil {
		t.Fatal(err)
	}
	return server, client
}

func TestResultsProgressAndErrorsArrive(t *testing.T) {
	_, client, _ := listen(t)
	if stats, err := client.Stats(t.Context()); stats.Inodes != 7 || err != nil {
		t.Errorf("got %+v, %v", stats, err)
	}
	result, err := client.Scrub(t.Context(), scrub.Request{BytesPerSecond: 5}, nil)
	if err != nil || result.Bytes != 5 || string(result.Faults[0].Paths[0]) != "/not text \xff" {
		t.Errorf("got %+v, %v", result, err)
	}
	var done int64
	err = client.Backup(t.Context(), "/copy", func(n, _ int64) { done = n })
	if !errors.Is(err, kvrangedb.ErrNoSpace) || done != 1 {
		t.Errorf("got %v after progress %d", err, done)
	}
}

// A failingHandler fails each backup with the error that the location names.
type failingHandler struct {
	slowHandler
	failures map[string]error
}

func (h failingHandler) Backup(_ context.Context, location string, _ kvrangedb.Progress) error {
	return h.failures[location]
}

func TestErrorsKeepTheirKinds(t *testing.T) {
	failures := map[string]error{
		"/taken":  fmt.Errorf("copying: %w", kvrangedb.ErrNotEmpty),
		"/denied": &fs.PathError{Op: "mkdir", Path: "/denied", Err: syscall.EACCES},
		"/both":   errors.Join(kvrangedb.ErrNoSpace, syscall.EDQUOT),
		"/other":  errors.New("permission denied"),
	}
	kinds := []error{kvrangedb.ErrNotEmpty, fs.ErrPermission}
	for name, kind := range errorKinds {
		failures["/"+name], kinds = kind, append(kinds, kind)
	}
	_, client := listenWith(t, failingHandler{failures: failures})
	for location, sent := range failures {
		got := client.Backup(t.Context(), location, nil)
		if got == nil || got.Error() != sent.Error() {
			t.Errorf("%q arrived as %v", sent, got)
		}
		for _, kind := range kinds {
			if errors.Is(got, kind) != errors.Is(sent, kind) {
				t.Errorf("%q and what arrived differ in being %q", sent, kind)
			}
		}
	}
}

func TestEitherEndCancelsACall(t *testing.T) {
	server, client, handler := listen(t)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { <-handler.started; cancel() }()
	if err := client.Compact(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-handler.ended

	go func() { <-handler.started; server.Stop() }()
	if err := client.Compact(t.Context()); err == nil || err.Error() != errUnmounting.Error() {
		t.Errorf("got %v", err)
	}
}

func TestOnlyTheOwnerCanReachTheSocket(t *testing.T) {
	_, client, _ := listen(t)
	socket, err := os.Lstat(client.path)
	if err := errors.Join(err, checkPrivate(filepath.Dir(client.path), os.Geteuid())); err != nil || socket.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v: %v", socket, err)
	}
	dir := t.TempDir()
	open, link, private := filepath.Join(dir, "open"), filepath.Join(dir, "link"), filepath.Join(dir, "private")
	if err := errors.Join(os.Mkdir(open, 0o700), os.Chmod(open, 0o755), os.Mkdir(private, 0o700), os.Symlink(private, link)); err != nil {
		t.Fatal(err)
	}
	if checkPrivate(open, os.Geteuid()) == nil || checkPrivate(link, os.Geteuid()) == nil || checkPrivate(private, os.Geteuid()+1) == nil {
		t.Error("a directory that others could have prepared was accepted")
	}
}

func TestAStoreThatIsNotMounted(t *testing.T) {
	if _, err := Find(t.TempDir()); !errors.Is(err, ErrNotMounted) || AwaitUnmount(t.Context(), t.TempDir(), nil) != nil {
		t.Errorf("got %v", err)
	}
}
