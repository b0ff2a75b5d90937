package fusefs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// checkDescriptor refuses an ioctl whose descriptor is not open for writing, as none is on a read-only mount. The kernel
// checks nothing, and the server hears of no open, so it looks in /proc. The less the system shows it there, the coarser
// the answer: the very descriptor, or all that the caller has of the file, or the caller's mounts.
func (s *server) checkDescriptor(in *fuse.IoctlIn) fuse.Status {
	writable, err := s.hasWritableDescriptor(in)
	if err == nil {
		return statusUnless(writable, fuse.EBADF)
	}
	mounts, err := readProc(in.Pid, "mountinfo")
	if err == nil {
		writable, err = mounts.hasWritableMount(s.device)
	}
	if err == nil {
		return statusUnless(writable, fuse.EROFS)
	}
	s.log.Warn("refusing an insert or collapse: its caller is not in the server's /proc, and may be on a read-only mount",
		"cause", err)
	return fuse.EPERM
}

func statusUnless(ok bool, refusal fuse.Status) fuse.Status {
	if ok {
		return fuse.OK
	}
	return refusal
}

func (s *server) hasWritableDescriptor(in *fuse.IoctlIn) (bool, error) {
	descriptors, err := candidateDescriptors(in)
	if err != nil {
		return false, err
	}
	for _, fd := range descriptors {
		writes, err := s.writesTo(fmt.Sprintf("/proc/%d/fd/%s", in.Pid, fd), in.NodeId)
		if closed := errors.Is(err, os.ErrNotExist); writes || err != nil && !closed {
			return writes, err
		}
	}
	return false, nil
}

// writesTo reports whether a descriptor's link in /proc is open for writing, to that inode of this file system.
func (s *server) writesTo(link string, ino uint64) (bool, error) {
	var descriptor unix.Stat_t
	if err := unix.Lstat(link, &descriptor); err != nil || descriptor.Mode&unix.S_IWUSR == 0 {
		return false, err
	}
	var file unix.Statx_t
	// With that flag the kernel answers from memory, and asks no server, this one included.
	if err := unix.Statx(unix.AT_FDCWD, link, unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &file); err != nil {
		return false, err
	}
	return file.Ino == ino && deviceName(file.Dev_major, file.Dev_minor) == s.device, nil
}

func deviceName[N int | uint32](major, minor N) string { return fmt.Sprintf("%d:%d", major, minor) }

// candidateDescriptors returns the descriptor of the ioctl, or if that is hidden, all of the caller's.
func candidateDescriptors(in *fuse.IoctlIn) ([]string, error) {
	if fd, ok := descriptorOfCall(in); ok {
		return []string{fd}, nil
	}
	dir, err := os.Open(fmt.Sprintf("/proc/%d/fd", in.Pid))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}

// descriptorOfCall reads the arguments of the call in which the caller sleeps. That takes the right to trace it.
func descriptorOfCall(in *fuse.IoctlIn) (fd string, ok bool) {
	const longestPause = time.Second
	for pause := 10 * time.Microsecond; pause < longestPause; pause *= 2 {
		call, err := readProc(in.Pid, "syscall")
		if err != nil {
			return "", false
		}
		if strings.HasPrefix(string(call), "running") { // it has yet to fall asleep
			time.Sleep(pause)
			continue
		}
		var number int
		var descriptor, command uint64
		_, err = fmt.Sscanf(string(call), "%d %v %v", &number, &descriptor, &command)
		return strconv.Itoa(int(int32(descriptor))), err == nil && uint32(command) == in.Cmd
	}
	return "", false
}

// hasWritableMount reports whether a mount table has a mount of the device that is not read-only.
func (f procFile) hasWritableMount(device string) (bool, error) {
	mounts, err := mountinfo.GetMountsFromReader(strings.NewReader(string(f)), nil)
	return slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool {
		return deviceName(m.Major, m.Minor) == device && strings.HasPrefix(m.Options, "rw")
	}), err
}
