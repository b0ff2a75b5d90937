//go:build linux

package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/testing/need"
)

// A player makes seeded system calls under one directory. Two with the same seed make the same calls.
type player struct {
	root  string
	rng   *rand.Rand
	files [4]*os.File
}

func (p *player) path() string {
	path := p.root
	for range 1 + p.rng.IntN(5)/2 {
		path += "/" + p.name()
	}
	return path
}

func (p *player) name() string { return string(rune('a' + p.rng.IntN(4))) }

func (p *player) size() int64 { return p.rng.Int64N(1 << p.rng.IntN(20)) }

func pick[T any](p *player, choices ...T) T { return choices[p.rng.IntN(len(choices))] }

func describeStat(s *unix.Stat_t) string {
	if s.Mode&unix.S_IFMT == unix.S_IFDIR {
		return fmt.Sprintf("%o %d:%d", s.Mode, s.Uid, s.Gid) // sizes and links of directories differ between file systems
	}
	return fmt.Sprintf("%o %d:%d links %d size %d", s.Mode, s.Uid, s.Gid, s.Nlink, s.Size)
}

// play makes one call, and describes it and its outcome.
func (p *player) play() string {
	var op, result string
	var err error
	if p.rng.IntN(5) < 3 {
		op, result, err = p.playOnNames()
	} else {
		op, result, err = p.playOnFile()
	}
	if errno := unix.Errno(0); errors.As(err, &errno) {
		result = unix.ErrnoName(errno)
	} else if err != nil {
		result += " " + err.Error()
	}
	return strings.ReplaceAll(op, p.root, "") + ": " + result
}

func (p *player) playOnNames() (op, result string, err error) {
	a, b := p.path(), p.path()
	attribute := "user." + p.name()
	op = pick(p, "mkdir", "mkdir", "rmdir", "unlink", "unlink", "rename", "rename", "link", "symlink", "readlink", "chmod", "chown",
		"truncate", "stat", "lstat", "list", "setxattr", "getxattr", "removexattr", "listxattr", "utimes")
	var stat unix.Stat_t
	buf := make([]byte, 256)
	var n int
	switch op {
	case "mkdir":
		err = unix.Mkdir(a, 0o700|p.rng.Uint32N(0o10000))
	case "rmdir":
		err = unix.Rmdir(a)
	case "unlink":
		err = unix.Unlink(a)
	case "rename":
		err = unix.Renameat2(0, a, 0, b, pick[uint](p, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE))
	case "link":
		err = unix.Link(a, b)
	case "symlink":
		err = unix.Symlink(b[len(p.root)+1:], a)
	case "readlink":
		n, err = unix.Readlink(a, buf)
	case "chmod":
		err = unix.Chmod(a, 0o700|p.rng.Uint32N(0o10000))
	case "chown":
		err = unix.Lchown(a, pick(p, -1, 0, 7), pick(p, -1, 0, 8))
	case "truncate":
		err = unix.Truncate(a, p.size())
	case "stat":
		err = unix.Stat(a, &stat)
		result = describeStat(&stat)
	case "lstat":
		err = unix.Lstat(a, &stat)
		result = describeStat(&stat)
	case "list":
		var entries []os.DirEntry
		entries, err = os.ReadDir(filepath.Dir(a))
		result = fmt.Sprint(entries)
	case "setxattr":
		err = unix.Lsetxattr(a, attribute, []byte(b[len(p.root):]), pick(p, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE))
	case "getxattr":
		n, err = unix.Lgetxattr(a, attribute, buf[:pick(p, 3, 256)])
	case "removexattr":
		err = unix.Lremovexattr(a, attribute)
	case "listxattr":
		var size int
		size, err = unix.Llistxattr(a, buf)
		names := strings.Split(string(buf[:max(size, 0)]), "\x00")
		result = fmt.Sprint(slices.Sorted(slices.Values(slices.DeleteFunc(names, func(s string) bool { return !strings.HasPrefix(s, "user.") }))))
	case "utimes":
		at := unix.NsecToTimespec(p.rng.Int64N(2e18))
		err = errors.Join(unix.UtimesNano(a, []unix.Timespec{at, at}), unix.Stat(a, &stat))
		result = fmt.Sprint(stat.Mtim, stat.Atim)
	}
	return fmt.Sprint(op, " ", a, " ", b), result + string(buf[:max(n, 0)]), err
}

func (p *player) playOnFile() (op, result string, err error) {
	slot := p.rng.IntN(len(p.files))
	f := p.files[slot]
	op = pick(p, "open", "open", "write", "write", "pwrite", "pwrite", "pread", "pread", "ftruncate", "fallocate", "fstat", "fsync")
	if op == "open" || f == nil {
		path := p.path()
		flags := pick(p, os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_WRONLY) | pick(p, os.O_CREATE, os.O_CREATE, 0) |
			pick(p, 0, 0, os.O_EXCL, os.O_TRUNC, os.O_APPEND, unix.O_NOFOLLOW)
		if f, err = os.OpenFile(path, flags, 0o644); err == nil {
			p.files[slot].Close()
			p.files[slot] = f
		}
		return fmt.Sprintf("open %s %#x", path, flags), "", err
	}
	fd, off, data := int(f.Fd()), p.size(), randomBytes(p.rng.Uint64(), int(p.size()))
	var n int
	switch op {
	case "write":
		n, err = unix.Write(fd, data)
	case "pwrite":
		n, err = unix.Pwrite(fd, data, off)
	case "pread":
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) // so that the read reaches the server
		if n, err = f.ReadAt(data, off); errors.Is(err, io.EOF) {
			err = nil
		}
		result = fmt.Sprintf("%.8x", sha256.Sum256(data[:n]))
	case "ftruncate":
		err = unix.Ftruncate(fd, off)
	case "fallocate":
		err = unix.Fallocate(fd, pick[uint32](p, 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE), off, int64(len(data)))
	case "fstat":
		var stat unix.Stat_t
		err = unix.Fstat(fd, &stat)
		result = describeStat(&stat)
	case "fsync":
		if strings.HasSuffix(p.root, "mnt") { // on the host it would only cost time
			err = unix.Fsync(fd)
		}
	}
	return fmt.Sprint(op, " ", slot, " ", off, " ", len(data)), fmt.Sprint(n, " ", result), err
}

func (p *player) closeFiles() {
	for i, f := range p.files {
		f.Close()
		p.files[i] = nil
	}
}

func TestRandomCallsAgreeWithTheHost(t *testing.T) {
	m := mounted(t, "write_buffer=1MiB")
	hostRoot := filepath.Join(m.base, "host")
	must(t, os.Mkdir(hostRoot, 0o755))
	if err := unix.Setxattr(m.base, "user.probe", nil, 0); err != nil {
		need.Missing(t, "the host's file system has no extended attributes: %v", err)
	}
	const describe = `; find . -mindepth 1 \( -type d -printf '%p %m %U\n' \) -o -printf '%p %y %m %U %n %s %l\n' | sort; find . -type f -exec cksum {} + | sort`
	for seed := range uint64(scaled(8, 1)) {
		ours, host := &player{root: m.dir, rng: rand.New(rand.NewPCG(seed, 0))}, &player{root: hostRoot, rng: rand.New(rand.NewPCG(seed, 0))}
		for step := range scaled(3000, 1000) {
			if got, want := ours.play(), host.play(); got != want {
				t.Fatalf("seed %d, step %d:\n got %s\nwant %s", seed, step, got, want)
			}
		}
		ours.closeFiles()
		host.closeFiles()
		m.remount()
		if got, want := m.sh("true"+describe), m.sh(`cd "$BASE/host"`+describe); got != want {
			t.Fatalf("seed %d, after a new mount:\n%s\nwant:\n%s", seed, got, want)
		}
	}
}
