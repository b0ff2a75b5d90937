package segstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/base/vfs"
	"github.com/kvrangedb/kvr/internal/testing/need"
)

func TestRootLeavesAStoreToItsOwner(t *testing.T) {
	need.Root(t)
	const user, group = 65534, 65533
	for setUp, mode := range map[string]fs.FileMode{
		"rm ./*; chown 65534:65533 .":            0o600, // root makes the store
		"chown -R 65534:65533 .":                 0o600,
		"chown -R 65534:65533 .; chmod g+rw ./*": 0o660,
		"chown 65534:65533 ./*":                  0o600, // in a directory of root's
	} {
		s, _ := churned(t)
		must(t, s.Close())
		dir := s.dir.name
		run(t, dir, setUp+"; rm -f simkv.mark simkv.ballast")
		s = openTiny(t, dir)
		contents{}.fill(t, s, 0, 120, 200)
		must(t, errors.Join(s.Reclaim(nil), s.Close()))
		entries, err := os.ReadDir(dir)
		must(t, err)
		for _, entry := range entries {
			info, err := entry.Info()
			must(t, err)
			if st := info.Sys().(*syscall.Stat_t); st.Uid != user || st.Gid != group || info.Mode() != mode {
				t.Errorf("after %q, %s belongs to %d:%d and has mode %v", setUp, entry.Name(), st.Uid, st.Gid, info.Mode())
			}
		}
	}
}

// refusal fails a system call, if its argument at an index has all of some bits.
type refusal struct {
	call, argument, bits uint32
	errno                unix.Errno
}

// refusing runs work on a thread whose kernel refuses some calls. The thread ends with it.
func refusing(t *testing.T, refusals []refusal, work func() error) error {
	const load, mask = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_ALU | unix.BPF_AND | unix.BPF_K
	const equals, answer = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	const callOffset, argumentsOffset = 0, 16 // in struct seccomp_data
	var filter []unix.SockFilter
	for _, r := range refusals {
		filter = append(filter, []unix.SockFilter{
			{Code: load, K: callOffset}, {Code: equals, K: r.call, Jf: 4},
			{Code: load, K: argumentsOffset + 8*r.argument}, {Code: mask, K: r.bits}, {Code: equals, K: r.bits, Jf: 1},
			{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(r.errno)},
		}...)
	}
	filter = append(filter, unix.SockFilter{Code: answer, K: unix.SECCOMP_RET_ALLOW})
	results := make(chan error)
	go func() {
		runtime.LockOSThread()
		program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
		err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
		if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(program))); errno != 0 {
			err = errno
		}
		if results <- err; err == nil {
			results <- work()
		}
	}()
	if err := <-results; err != nil {
		need.Missing(t, "cannot filter system calls: %v", err)
	}
	return <-results
}

func TestFileSystemThatLacksACall(t *testing.T) {
	always := func(call uint32, errno unix.Errno) refusal { return refusal{call: call, errno: errno} }
	noFileLock := func(errno unix.Errno) refusal { return refusal{unix.SYS_FCNTL, 1, unix.F_OFD_SETLK, errno} }
	for what, c := range map[string]struct {
		refusals []refusal
		lacks    string // or "" if the store works
	}{
		"fsync of a directory": {[]refusal{always(unix.SYS_FSYNC, unix.EINVAL)}, ""},
		"fdatasync":            {[]refusal{always(unix.SYS_FDATASYNC, unix.ENOSYS)}, ""},
		"fallocate":            {[]refusal{always(unix.SYS_FALLOCATE, unix.EOPNOTSUPP)}, ""},
		"statfs":               {[]refusal{always(unix.SYS_FSTATFS, unix.ENOSYS)}, ""},
		"flock":                {[]refusal{always(unix.SYS_FLOCK, unix.ENOLCK)}, ""},
		"locks of open files":  {[]refusal{noFileLock(unix.EINVAL)}, ""},
		"locks":                {[]refusal{always(unix.SYS_FLOCK, unix.ENOLCK), noFileLock(unix.ENOLCK)}, "lock"},
		"any sync":             {[]refusal{always(unix.SYS_FSYNC, unix.EINVAL), always(unix.SYS_FDATASYNC, unix.EINVAL)}, "fsync"},
		"mmap":                 {[]refusal{{unix.SYS_MMAP, 3, unix.MAP_SHARED, unix.ENODEV}}, "mmap"},
	} {
		t.Run(what, func(t *testing.T) {
			dir, tune := filepath.Join(t.TempDir(), "store"), tiny()
			tune.fs, tune.manual = vfs.OS{}, true
			opened := false
			err := refusing(t, c.refusals, func() error {
				s, err := open(dir, Options{}, tune)
				if opened = err == nil; !opened {
					return err
				}
				if _, err := open(dir, Options{}, tune); err == nil {
					return errors.New("a second writer came in")
				}
				return errors.Join(s.Store(keyOf(0), []byte("kept"), false), s.Close())
			})
			if c.lacks == "" {
				must(t, err)
				contents{string(keyOf(0)): "kept"}.check(t, openTiny(t, dir))
				return
			}
			wantError(t, err, vfs.ErrLacking)
			if wantMention(t, err, c.lacks+" "+dir); opened {
				t.Error("it was not refused when it was opened")
			}
		})
	}
}

// A file of an overlay's lower layer is copied when it is first opened for writing, and mappings stay with the old one.
func TestStoreInTheLowerLayerOfAnOverlay(t *testing.T) {
	disk := mountSmallDisk(t)
	run(t, disk, "mkdir lower upper work merged")
	s := openTiny(t, filepath.Join(disk, "lower"))
	want := contents{}.fill(t, s, 0, 3, 100)
	must(t, s.Close())
	merged := filepath.Join(disk, "merged")
	layers := "lowerdir=" + disk + "/lower,upperdir=" + disk + "/upper,workdir=" + disk + "/work"
	if err := unix.Mount("overlay", merged, "overlay", 0, layers); err != nil {
		t.Skipf("cannot mount an overlay: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(merged, unix.MNT_DETACH)) })
	s = openTiny(t, merged)
	want.fill(t, s, 3, 100, 100)
	must(t, s.Flush())
	want.check(t, s)
}
