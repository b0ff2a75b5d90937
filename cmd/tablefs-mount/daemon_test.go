//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// spawn starts the command. Its Wait returns only when its children have let go of standard error too.
func (m *mount) spawn(args ...string) (*exec.Cmd, *lockedBuffer) {
	m.t.Helper()
	cmd, said := exec.CommandContext(m.t.Context(), bin(programName), args...), new(lockedBuffer)
	cmd.Stderr, cmd.Env = said, []string{noExitDelay}
	must(m.t, cmd.Start())
	return cmd, said
}

// linger unmounts lazily while a file is open, and starts a mount that has to wait for that.
func (m *mount) linger(args ...string) (held io.Closer, waiting *exec.Cmd) {
	m.t.Helper()
	held = m.open("held")
	m.forceUnmount()
	waiting, said := m.spawn(append(args, m.store, m.dir)...)
	want := fmt.Sprintf("waiting up to a minute: process %d still has the store open", m.server.Process.Pid)
	eventually(m.t, "a word on the wait", func() bool { return strings.Contains(said.String(), want) })
	return held, waiting
}

func TestAMountSaysWhatItWaitsFor(t *testing.T) {
	t.Parallel()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, free.Close())
	metrics := "metrics=" + free.Addr().String() // which it has to wait for as well
	m := mounted(t, metrics)
	held, waiting := m.linger("-b", "-o", metrics)
	defer m.endInBackground()
	must(t, errors.Join(held.Close(), waiting.Wait(), m.wait()))
	m.requireContents("held", nil)
}

func TestAWaitingMountObeysSignals(t *testing.T) {
	t.Parallel()
	t.Run("foreground", func(t *testing.T) {
		t.Parallel()
		_, waiting := mounted(t).linger()
		must(t, waiting.Process.Signal(syscall.SIGTERM))
		if err := waiting.Wait(); waiting.ProcessState.ExitCode() != 128+int(syscall.SIGTERM) {
			t.Errorf("got %v", err)
		}
	})
	t.Run("its parent is killed", func(t *testing.T) {
		t.Parallel()
		_, waiting := mounted(t).linger("-b")
		must(t, waiting.Process.Kill())
		_ = waiting.Wait()
		if said := waiting.Stderr.(*lockedBuffer).String(); !strings.HasSuffix(said, "interrupted\n") {
			t.Errorf("it said %s", said)
		}
	})
	t.Run("in a system call", func(t *testing.T) {
		t.Parallel()
		m := mounted(t)
		fifo := filepath.Join(m.base, "fifo") // which nobody reads, so that opening it as the log never returns
		must(t, unix.Mkfifo(fifo, 0o600))
		waiting, _ := m.spawn("-o", "log="+fifo, m.store+"2", m.dir+"2")
		eventually(t, "it to take over its signals, of which the last is SIGPIPE", func() bool {
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", waiting.Process.Pid))
			_, mask, _ := strings.Cut(string(status), "SigIgn:")
			var ignored uint64
			_, _ = fmt.Sscanf(mask, "%x", &ignored)
			return ignored&(1<<(syscall.SIGPIPE-1)) != 0
		})
		must(t, waiting.Process.Signal(syscall.SIGTERM))
		if err := waiting.Wait(); waiting.ProcessState.ExitCode() != 128+int(syscall.SIGTERM) {
			t.Errorf("got %v", err)
		}
	})
}

func TestTheServerLetsGoOfWhatIsItsCallers(t *testing.T) {
	m := mounted(t)
	m.stop()
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	device, err := os.Open("/dev/fuse") // which it must not take for its own
	must(t, err)
	cmd := exec.Command(bin(programName), "-b", "store", "mnt")
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = m.base, w, w, []*os.File{device, w, w}
	must(t, errors.Join(cmd.Run(), w.Close(), device.Close()))
	defer m.endInBackground()
	must(t, r.SetReadDeadline(time.Now().Add(time.Minute)))
	if said, err := io.ReadAll(r); err != nil || len(said) > 0 {
		t.Errorf("the pipe gave %q, %v", said, err)
	}
	pid := m.stats().PID
	cwd, err := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid))
	if session, _ := unix.Getsid(pid); cwd != "/" || session != pid {
		t.Errorf("process %d is in %q and session %d: %v", pid, cwd, session, err)
	}
}

func TestARemovedControlSocketComesBack(t *testing.T) {
	t.Parallel()
	m := mounted(t)
	entry, err := mounttab.At(m.dir)
	must(t, err)
	sockets := func() (own []string) {
		for _, dir := range []string{"/run/tablefs", fmt.Sprintf("/tmp/tablefs-%d", os.Geteuid())} {
			paths, _ := filepath.Glob(dir + "/*-" + entry.Device + ".*")
			for _, path := range paths { // and not what another mount with this number left
				if conn, err := net.Dial("unix", path); err == nil {
					if peerOf(conn) == m.server.Process.Pid {
						own = append(own, path)
					}
					conn.Close()
				}
			}
		}
		return own
	}
	names := sockets()
	if len(names) != 2 {
		t.Fatalf("the socket is at %q", names)
	}
	for _, name := range names {
		must(t, os.Remove(name))
		eventually(t, "the socket", func() bool { return len(sockets()) == len(names) })
	}
	client, err := control.Find(m.store)
	must(t, err)
	must(t, client.Compact(t.Context()))
	m.stop()
	for _, name := range names {
		_, err := os.Lstat(name)
		wantErr(t, "after the unmount", err, os.ErrNotExist)
	}
}

func peerOf(conn net.Conn) int {
	file, err := conn.(*net.UnixConn).File()
	if err != nil {
		return 0
	}
	defer file.Close()
	peer, err := unix.GetsockoptUcred(int(file.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0
	}
	return int(peer.Pid)
}

func TestAStoreIsFoundByWhatItIs(t *testing.T) {
	old, fresh := mounted(t), newMount(t)
	fresh.store, fresh.location = old.store, old.store
	old.location = old.store + ".old"
	must(t, os.Rename(old.store, old.location))
	_, err := control.Find(fresh.store)
	wantErr(t, "the old path", err, control.ErrNotMounted)
	fresh.start()
	for _, m := range []*mount{old, fresh} {
		if client, err := control.Find(m.location); err != nil || client.MountPoint() != m.dir {
			t.Errorf("finding %q: %v", m.location, err)
		}
		output, err := run(nil, programName, m.location, m.dir+"2")
		if err == nil || !strings.Contains(output, fmt.Sprintf("it is mounted on %q", m.dir)) {
			t.Errorf("%v: %s", err, output)
		}
	}
}
