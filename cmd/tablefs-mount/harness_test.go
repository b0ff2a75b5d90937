//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/internal/testing/need"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// binDir holds this test program under the names by which it acts as another, where any user can run it.
var binDir string

const (
	helperName = "mount.tablefs"
	nobody     = 65534
	// Under the race detector, a process otherwise sleeps for a second before it exits.
	noExitDelay = "GORACE=atexit_sleep_ms=0"
)

func TestMain(m *testing.M) {
	if name := filepath.Base(os.Args[0]); name == programName || strings.HasPrefix(name, "mount.") {
		main()
		return
	}
	syscall.Umask(0o022)
	if err := installSelf(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

func installSelf() error {
	self, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		return err
	}
	if binDir, err = os.MkdirTemp("", "tablefs-bin"); err != nil {
		return err
	}
	return errors.Join(
		os.Chmod(binDir, 0o755), os.WriteFile(bin(programName), self, 0o755),
		os.Symlink(programName, bin(helperName)))
}

func bin(name string) string { return filepath.Join(binDir, name) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// patience bounds each wait, and each mount's life.
func patience() time.Duration {
	soak, _ := time.ParseDuration(os.Getenv("KVR_SOAK"))
	return 4*time.Minute + 6*soak
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func needRoot(t testing.TB) { need.Root(t) }

func needPrograms(t testing.TB, names ...string) { need.Programs(t, names...) }

// scaled returns full, or short with -short.
func scaled(full, short int) int {
	if testing.Short() {
		return short
	}
	return full
}

// A mount is a store, its mount point, and the process that serves it, if one is running.
type mount struct {
	t               testing.TB
	base            string // holds the other two
	store, dir      string
	location        string
	options         []string
	server          *exec.Cmd
	exited          chan error
	log             *lockedBuffer
	skipFinalChecks bool
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// newMount picks the paths. When the test ends, it stops the server and checks the file system.
func newMount(t testing.TB, options ...string) *mount {
	t.Helper()
	if err := fusefs.CheckSystem(false); err != nil {
		need.Missing(t, "%v", err)
	}
	base, err := os.MkdirTemp("", "tablefs-test")
	must(t, errors.Join(err, os.Chmod(base, 0o755)))
	base = mounttab.RealPath(base)
	m := &mount{t: t, base: base, store: filepath.Join(base, "store"), dir: filepath.Join(base, "mnt"), options: options}
	m.location = m.store
	t.Cleanup(func() {
		defer os.RemoveAll(base)
		defer m.forceUnmount()
		if m.server != nil {
			m.stop()
			if !m.skipFinalChecks {
				m.check()
			}
		}
	})
	return m
}

func mounted(t testing.TB, options ...string) *mount {
	t.Helper()
	m := newMount(t, options...)
	m.start()
	return m
}

func (m *mount) forceUnmount() {
	if m.isMounted() {
		if syscall.Unmount(m.dir, syscall.MNT_DETACH) != nil {
			_ = exec.Command("fusermount3", "-uz", m.dir).Run()
		}
	}
}

func (m *mount) isMounted() bool {
	_, err := mounttab.At(m.dir)
	return err == nil
}

func (m *mount) start() {
	m.t.Helper()
	m.launch(exec.Command(bin(programName), "-o", strings.Join(m.options, ","), m.location, m.dir))
}

// launch runs a server until it logs that it has mounted.
func (m *mount) launch(server *exec.Cmd) {
	m.t.Helper()
	m.log = new(lockedBuffer)
	server.Stderr, server.Env = m.log, append(os.Environ(), noExitDelay)
	server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	must(m.t, server.Start())
	exited := make(chan error, 1)
	watchdog := time.AfterFunc(patience(), func() { _ = server.Process.Kill() })
	go func() {
		exited <- server.Wait()
		watchdog.Stop()
	}()
	eventually(m.t, "the mount", func() bool { return strings.Contains(m.log.String(), "mounted ") || len(exited) > 0 })
	if len(exited) > 0 {
		if strings.Contains(m.log.String(), "CAP_SYS_ADMIN") {
			need.Missing(m.t, "%s", m.log)
		}
		m.t.Fatalf("the server ended: %v: %s", <-exited, m.log)
	}
	m.server, m.exited = server, exited
}

func (m *mount) end(signal syscall.Signal) error {
	_ = m.server.Process.Signal(signal)
	m.server = nil
	return <-m.exited
}

func (m *mount) stop() { m.stopWith(syscall.SIGTERM) }

func (m *mount) stopWith(signal syscall.Signal) {
	m.t.Helper()
	if err := m.end(signal); err != nil || m.isMounted() || strings.Contains(m.log.String(), "panic") {
		m.t.Fatalf("after %v the server gave %v, and mounted is %v: %s", signal, err, m.isMounted(), m.log)
	}
}

// kill leaves a dead mount point.
func (m *mount) kill() { _ = m.end(syscall.SIGKILL) }

func (m *mount) remount() {
	m.t.Helper()
	m.stop()
	m.start()
}

// check requires a sound file system in the store, which must not be mounted.
func (m *mount) check() *tablefs.CheckReport {
	m.t.Helper()
	db, err := kvrangedb.Open(m.location, &kvrangedb.Options{ReadOnly: true})
	must(m.t, err)
	defer db.Close()
	report, err := tablefs.Check(context.Background(), db, nil)
	must(m.t, err)
	if len(report.Problems) > 0 {
		m.t.Fatalf("the check found %v", report.Problems)
	}
	return report
}

func (m *mount) path(name string) string { return filepath.Join(m.dir, name) }

func (m *mount) stats() control.Stats {
	m.t.Helper()
	client, err := control.Find(m.dir)
	must(m.t, err)
	stats, err := client.Stats(context.Background())
	must(m.t, err)
	return stats
}

// sh runs a script in the mount and returns what it prints. $BASE is a directory outside it.
func (m *mount) sh(script string) string {
	m.t.Helper()
	output, err := m.shAs(nil, script)
	if err != nil {
		m.t.Fatalf("%s: %v\n%.4000s\n%s", script, err, output, m.log)
	}
	return output
}

func (m *mount) shAs(user *syscall.Credential, script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience())
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-ec", `cd "$MNT"; `+script)
	cmd.Env = append(os.Environ(), "MNT="+m.dir, "BASE="+m.base, "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func (m *mount) write(name string, data []byte) {
	m.t.Helper()
	must(m.t, os.WriteFile(m.path(name), data, 0o644))
}

func (m *mount) requireContents(name string, want []byte) {
	m.t.Helper()
	if got, err := os.ReadFile(m.path(name)); err != nil || !bytes.Equal(got, want) {
		m.t.Fatalf("%s has %d bytes, %.20q, and should have %d, %.20q: %v", name, len(got), got, len(want), want, err)
	}
}

func (m *mount) open(name string) *os.File {
	m.t.Helper()
	f, err := os.OpenFile(m.path(name), os.O_RDWR|os.O_CREATE, 0o644)
	must(m.t, err)
	m.t.Cleanup(func() { f.Close() })
	return f
}

func (m *mount) statfs() (s syscall.Statfs_t) {
	m.t.Helper()
	must(m.t, syscall.Statfs(m.dir, &s))
	return s
}

func (m *mount) usedBytes() int64 {
	s := m.statfs()
	return int64(s.Blocks-s.Bfree) * int64(s.Bsize) //nolint:unconvert // narrower on some architectures
}

func (m *mount) usedInodes() uint64 {
	s := m.statfs()
	return s.Files - s.Ffree
}

// populate makes dirs directories of empty files through the Go API, which is quicker than through a mount.
func (m *mount) populate(dirs, filesEach int) {
	m.t.Helper()
	fsys, err := tablefs.Open(m.location, nil)
	must(m.t, err)
	for d := range dirs {
		must(m.t, fsys.Mkdir(nth(d), 0o755))
		for i := range filesEach {
			must(m.t, fsys.WriteFile(nth(d)+"/"+nth(i), nil, 0o644))
		}
	}
	must(m.t, fsys.Close())
}

func nth(i int) string { return fmt.Sprintf("n%07d", i) }

func randomBytes(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}
