//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// terminal is a pseudo-terminal that controls one process.
type terminal struct {
	keyboard *os.File
	closed   chan struct{}
	// The screen takes no more than a screenful until scroll is called, so that a process cannot outrun its Ctrl-C.
	scrolls chan struct{}
	scroll  func()

	mu     sync.Mutex
	screen strings.Builder
}

// onTerminal starts p with its output on a terminal, and its input too unless it has one.
func (p *process) onTerminal() *terminal {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		p.sh.Skipf("no pseudo-terminal: %v", err)
	}
	p.sh.Cleanup(func() { master.Close() })
	p.sh.must(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	p.sh.must(err)
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	p.sh.must(err)
	defer slave.Close()
	if p.Stdout, p.Stderr = slave, slave; p.Stdin == nil {
		p.Stdin = slave
	}
	p.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: 1}
	p.sh.must(p.Start())
	t := &terminal{keyboard: master, closed: make(chan struct{}), scrolls: make(chan struct{})}
	t.scroll = sync.OnceFunc(func() { close(t.scrolls) })
	go func() {
		defer close(t.closed)
		_, _ = io.Copy(t, master) // it ends with EIO
	}()
	return t
}

func (t *terminal) Write(p []byte) (int, error) {
	const screenful = 1 << 20
	if t.screen.Len() > screenful { // only this goroutine changes the screen
		<-t.scrolls
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.screen.Write(p)
}

func (t *terminal) shown() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.ReplaceAll(t.screen.String(), "\r\n", "\n")
}

// interruptAt presses Ctrl-C once the screen has a phrase.
func (t *terminal) interruptAt(sh shell, phrase string) {
	sh.Helper()
	sh.await(phrase, func() bool { return strings.Contains(t.shown(), phrase) })
	_, err := t.keyboard.WriteString("\x03")
	sh.must(err)
}

func (t *terminal) final(p *process, want status) string {
	p.sh.Helper()
	t.scroll()
	<-t.closed
	p.stdout.WriteString(t.shown())
	return p.ends(want)
}

const exitInterrupted = exitSignal + status(syscall.SIGINT)

func TestTerminalGetsNoControlBytes(t *testing.T) {
	sh := newShell(t)
	sh.run("put", "s", "k\x1b]0;x\a", "é\x1b[2J\u009b\u202e\xff\r\n\t\\")
	for _, c := range []struct {
		args   []string
		status status
		want   string
	}{
		{[]string{"get", "s", "k\x1b]0;x\a"}, exitOK, `é\x1b[2J\u009b\u202e\xff\r` + "\n\t\\\n"},
		{[]string{"scan", "s"}, exitOK, `k\x1b]0;x\x07` + "\t" + `é\x1b[2J\u009b\u202e\xff\r\n\t\\` + "\n"},
		{[]string{"scan", "s", "-k", "--json"}, exitOK, `{"key":"k\u001b]0;x\u0007"}` + "\n"},
		{[]string{"get", "s", "\x1b\u202e"}, exitAbsent, `kvrangedb: key "\x1b\u202e" not found` + "\n"},
		{[]string{"load", "new"}, exitUsage, `kvrangedb: there is no input; write "kvrangedb load LOCATION [FILE]", or pipe records in` + "\n"},
	} {
		p := sh.command(c.args...)
		if got := p.onTerminal().final(p, c.status); !strings.HasSuffix(got, c.want) {
			t.Errorf("%q showed %q, want %q", c.args, got, c.want)
		}
	}
}

func TestCtrlCEndsALoadThatWaitsForInput(t *testing.T) {
	sh := newShell(t)
	r, w, err := os.Pipe()
	sh.must(err)
	defer r.Close()
	defer w.Close()
	_, err = w.WriteString(records(100, 10) + `{"key":"half`)
	sh.must(err)
	p := sh.command("load", "s")
	p.Stdin = r
	screen := p.onTerminal()
	screen.interruptAt(sh, "loading")
	sh.contains(screen.final(p, exitInterrupted), "\r\x1b[Kkvrangedb: interrupted (100 records loaded)\n")
	sh.prints(records(100, 10), "dump", "s")
}

func TestCtrlCEndsALongValue(t *testing.T) {
	sh := newShell(t)
	const size = 16 << 20
	sh.command("put", "s", "k", "-f", "-").reading(strings.Repeat("x", size)).ends(exitOK)
	p := sh.command("get", "s", "k")
	screen := p.onTerminal()
	screen.interruptAt(sh, "x")
	if shown := screen.final(p, exitInterrupted); len(shown) >= size {
		t.Errorf("all %d bytes were shown", len(shown))
	}
}

func TestInterruptedBackupShowsABarAndCanBeRepeated(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(1200, 1000))
	p := sh.command("backup", "sim:s?profile=pm983&slowdown=1000", "copy")
	screen := p.onTerminal()
	screen.interruptAt(sh, "% |")
	sh.contains(screen.final(p, exitInterrupted), "copying", "kvrangedb: interrupted\n")
	sh.command("scan", "copy").ends(exitNoStore, "run the backup again")
	sh.prints("copied 1,200 keys to \"copy\"\n", "backup", "s", "copy")
}

func TestClosedAndStalledPipes(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(1000, 1000))
	for _, verb := range []string{"scan", "dump"} {
		p := sh.command(verb, "s")
		sh.must(p.pipeOut().Close())
		p.ends(exitClosedPipe)

		p = sh.command(verb, "s")
		stalled := p.pipeOut()
		sh.must(p.Process.Signal(syscall.SIGTERM))
		p.ends(exitSignal+status(syscall.SIGTERM), "interrupted")
		sh.must(stalled.Close())
	}
}
