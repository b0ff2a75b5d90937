package fusefs

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// This process is in no ioctl, so the server learns no more of it than of a caller that it may not trace.
func TestACallerThatCannotBeTraced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	var file unix.Statx_t
	if err := errors.Join(os.WriteFile(path, nil, 0o644), unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_INO, &file)); err != nil {
		t.Fatal(err)
	}
	device, self := deviceName(file.Dev_major, file.Dev_minor), uint32(os.Getpid())
	const outsideProc = 0 // what the kernel sends for a caller in another namespace
	for _, c := range []struct {
		name, device string
		flags        int
		caller       uint32
		want         fuse.Status
	}{
		{"a writer", device, os.O_WRONLY, self, fuse.OK},
		{"a reader", device, os.O_RDONLY, self, fuse.EBADF},
		{"a writer of that inode number elsewhere", "0:0", os.O_RDWR, self, fuse.EBADF},
		{"an unknown caller", device, os.O_RDWR, outsideProc, fuse.EPERM},
	} {
		f, err := os.OpenFile(path, c.flags, 0)
		if err != nil {
			t.Fatal(err)
		}
		s := server{device: c.device, log: slog.New(slog.DiscardHandler)}
		in := fuse.IoctlIn{InHeader: fuse.InHeader{NodeId: file.Ino, Caller: fuse.Caller{Pid: c.caller}}, Cmd: 0xE701}
		if got := s.checkDescriptor(&in); got != c.want {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
		f.Close()
	}
}

func TestWritableMounts(t *testing.T) {
	const table = procFile(`30 1 0:40 / /files ro,nosuid - fuse.tablefs store rw
31 1 0:41 / /view ro - fuse.tablefs other rw
32 1 0:41 / /other rw,noatime - fuse.tablefs other rw
`)
	for device, want := range map[string]bool{"0:40": false, "0:41": true, "0:42": false} {
		if got, err := table.hasWritableMount(device); got != want || err != nil {
			t.Errorf("%s: got %v, %v", device, got, err)
		}
	}
}
