//go:build linux

package main

import (
	"fmt"
	"io"
	"log/syslog"
	"os"
	"os/exec"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/cmd/internal/interrupt"
)

// A Go program cannot fork, so the command starts itself again. Until the child is serving it is part of the caller's
// job: it has the same standard error and process group, and gives up if its parent is killed. The process group also
// matters to an automounter, which holds up all other processes at the mount point until the mount is made.
const (
	parentFlag   = "ready-fd"
	readyMessage = "ready"
)

// A childFailure is the exit status of a child, which has said why it failed.
type childFailure int

func (f childFailure) Error() string { return fmt.Sprintf("exit status %d", int(f)) }

// startInBackground returns once a copy of this process is serving, or has failed.
func startInBackground() error {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("cannot go into the background: %w", err)
	}
	toChild := os.NewFile(uintptr(ends[0]), "child")
	defer toChild.Close()
	// Not as one of ExtraFiles, which would replace a descriptor that log=/dev/fd/3 may mean.
	_, _ = unix.FcntlInt(uintptr(ends[1]), unix.F_SETFD, 0)
	child := &exec.Cmd{
		Path: ownProgram(), Stderr: os.Stderr,
		Args: append([]string{os.Args[0], fmt.Sprintf("--%s=%d", parentFlag, ends[1])}, os.Args[1:]...),
	}
	err = child.Start()
	unix.Close(ends[1])
	if err != nil {
		return fmt.Errorf("cannot go into the background: %w", err)
	}
	if message, _ := io.ReadAll(io.LimitReader(toChild, int64(len(readyMessage)))); string(message) == readyMessage {
		return child.Process.Release()
	}
	if err := child.Wait(); !child.ProcessState.Exited() {
		return fmt.Errorf("the server ended before it was serving: %w", err)
	}
	return childFailure(child.ProcessState.ExitCode())
}

// ownProgram prefers the program's own path, whose last element ps will show, if that still leads to this program.
func ownProgram() string {
	const running = "/proc/self/exe"
	path, _ := os.Executable()
	named, namedErr := os.Stat(path)
	if self, err := os.Stat(running); err == nil && (namedErr != nil || !os.SameFile(named, self)) {
		return running
	}
	return path
}

// A parent is the caller of a server in the background.
type parent struct {
	conn      *os.File
	inherited []int // what the caller left open, such as a lock or a pipe that it reads to its end
	isTold    atomic.Bool
}

func newParent(fd int, signals *interrupt.Watch) *parent {
	unix.CloseOnExec(fd)
	p := &parent{conn: os.NewFile(uintptr(fd), "parent"), inherited: inheritedFiles()}
	go func() {
		defer p.conn.Close()
		_, _ = io.Copy(io.Discard, p.conn)
		if !p.isTold.Load() {
			signals.HangUp()
		}
	}()
	return p
}

// inheritedFiles tells them from the runtime's own, which are all closed on exec.
func inheritedFiles() (fds []int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 && fd > unix.Stderr {
			fds = append(fds, fd)
		}
	}
	return fds
}

func (p *parent) defaultLog() io.Writer {
	if w, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, programName); err == nil {
		return w
	}
	return io.Discard
}

// ready lets go of all that is the caller's.
func (p *parent) ready() error {
	_, _ = unix.Setsid()
	for _, fd := range p.inherited {
		unix.Close(fd)
	}
	// Standard input is /dev/null. Writes to it fail, which is as good.
	if err := unix.Dup3(unix.Stdin, unix.Stderr, 0); err != nil {
		return err
	}
	p.isTold.Store(true)
	if _, err := p.conn.WriteString(readyMessage); err != nil {
		return fmt.Errorf("the command that started the mount has gone: %w", err)
	}
	return nil
}

func (p *parent) stopping() {}
