package study

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
)

// mount is a file system that can be mounted again and again, by a server in a process of its own.
type mount struct {
	ctx        context.Context
	dir, store string
	// command is nil for the host's file system, which needs no server.
	command []string
	// premounted says that the server gets its mount ready made, as descriptor 3.
	premounted bool

	server *exec.Cmd
	output bytes.Buffer
	exited chan error
}

func newMount(ctx context.Context, job Job) (*mount, error) {
	m := &mount{ctx: ctx, dir: filepath.Join(job.Dir, "mnt"), store: filepath.Join(job.Dir, "store")}
	if err := errors.Join(os.Mkdir(m.dir, 0o755), os.Mkdir(m.store, 0o755)); err != nil || job.System == HostFS {
		return m, err
	}
	if err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); err != nil {
		return nil, fmt.Errorf("%w: cannot use /dev/fuse: %w", ErrSkipped, err)
	}
	if _, err := exec.LookPath("fusermount3"); err != nil {
		return nil, fmt.Errorf("%w: install fuse3: %w", ErrSkipped, err)
	}
	if job.System == TableFS {
		program := filepath.Join(job.Programs, TableFS)
		m.command = []string{program, m.store, m.dir}
		return m, build(ctx, program, "./cmd/tablefs-mount")
	}
	program := filepath.Join(job.Programs, Loopback)
	m.command = []string{program, "-q", m.dir, m.store}
	if job.System == NoPassthrough {
		if os.Geteuid() != 0 {
			return nil, fmt.Errorf("%w: only root's loopback has passthrough to go without", ErrSkipped)
		}
		if _, err := exec.LookPath("setpriv"); err != nil {
			return nil, fmt.Errorf("%w: install util-linux: %w", ErrSkipped, err)
		}
		// Passthrough needs CAP_SYS_ADMIN. So does mounting, which is therefore done for the server.
		m.command = []string{"setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin", program, "-q", "/dev/fd/3", m.store}
		m.premounted = true
	}
	return m, build(ctx, program, "github.com/hanwen/go-fuse/v2/example/loopback")
}

// build compiles a program, once in a run, in the checkout that this program came from.
func build(ctx context.Context, program, pkg string) error {
	if _, err := os.Stat(program); err == nil {
		return nil
	}
	_, source, _, _ := runtime.Caller(0)
	cmd := exec.CommandContext(ctx, "go", "build", "-o", program, pkg)
	cmd.Dir = filepath.Join(source, "../../../..")
	if _, err := os.Stat(filepath.Join(cmd.Dir, "go.mod")); err != nil {
		return fmt.Errorf("%w: the programs are built from the checkout, which is not there: %w", ErrSkipped, err)
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w: %s", pkg, err, out)
	}
	return nil
}

// storage is the directory that holds the file system's data.
func (m *mount) storage() string {
	if m.command == nil {
		return m.dir
	}
	return m.store
}

func (m *mount) mounted() bool {
	var inside, outside unix.Stat_t
	err := unix.Stat(m.dir, &inside)
	return errors.Is(err, unix.ENOTCONN) || err == nil && unix.Stat(filepath.Dir(m.dir), &outside) == nil && inside.Dev != outside.Dev
}

// during calls work on a new mount, with no earlier write left for the host's disk to do.
func (m *mount) during(work func() error) error {
	err := syncTree(m.dir)
	if err != nil {
		return err
	}
	if err = m.start(); err == nil {
		err = work()
	}
	return errors.Join(err, m.stop())
}

func (m *mount) start() error {
	if m.command == nil {
		return nil
	}
	m.output.Reset()
	server := exec.Command(m.command[0], m.command[1:]...)
	server.Stdout, server.Stderr = &m.output, &m.output
	server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	launch := (*exec.Cmd).Start
	if m.premounted {
		launch = m.mountAndStart
	}
	if err := launch(server); err != nil {
		return err
	}
	m.server, m.exited = server, make(chan error, 1)
	go func() { m.exited <- server.Wait() }()
	for deadline := time.Now().Add(time.Minute); !m.mounted(); time.Sleep(time.Millisecond) {
		if len(m.exited) > 0 || time.Now().After(deadline) || m.ctx.Err() != nil {
			return errors.New("the server did not mount")
		}
	}
	return nil
}

// mountAndStart mounts with the options that go-fuse would choose, and hands the connection to the server.
func (m *mount) mountAndStart(server *exec.Cmd) error {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0) // os.OpenFile would make it non-blocking
	if err != nil {
		return os.NewSyscallError("open /dev/fuse", err)
	}
	device := os.NewFile(uintptr(fd), "/dev/fuse")
	defer device.Close()
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=0,group_id=%d,max_read=%d", fd, unix.S_IFDIR, os.Getegid(), 128<<10)
	if err := unix.Mount(Loopback, m.dir, "fuse.loopback", unix.MS_NOSUID|unix.MS_NODEV, options); err != nil {
		return os.NewSyscallError("mount", err)
	}
	server.ExtraFiles = []*os.File{device}
	if err := server.Start(); err != nil {
		return errors.Join(err, unix.Unmount(m.dir, unix.MNT_DETACH))
	}
	return nil
}

// process names the process whose memory is the file system's.
func (m *mount) process() string {
	if m.server == nil {
		return measure.Self
	}
	return strconv.Itoa(m.server.Process.Pid)
}

// stop ends the server, if it runs, and leaves nothing mounted.
func (m *mount) stop() (err error) {
	if m.server == nil {
		return nil
	}
	// Unmounting ends both servers. A signal could reach the loopback example before it is ready for one.
	if exec.Command("fusermount3", "-u", m.dir).Run() != nil {
		_ = m.server.Process.Signal(syscall.SIGTERM) // it may have ended
	}
	select {
	case err = <-m.exited:
	case <-time.After(25 * time.Second):
		err = errors.Join(errors.New("it did not stop"), m.server.Process.Kill(), <-m.exited)
	}
	if m.server = nil; m.mounted() {
		err = errors.Join(err, exec.Command("fusermount3", "-uz", m.dir).Run())
	}
	if err != nil {
		return fmt.Errorf("%s: %w: %.1000s", filepath.Base(m.command[0]), err, &m.output)
	}
	return nil
}
