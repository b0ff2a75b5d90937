package tablefs

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// A tree is what an FS has in common with the host's file system.
type tree interface {
	fs.ReadLinkFS
	Mkdir(string, fs.FileMode) error
	MkdirAll(string, fs.FileMode) error
	Remove(string) error
	RemoveAll(string) error
	Rename(string, string) error
	Link(string, string) error
	Symlink(string, string) error
	Chmod(string, fs.FileMode) error
	Truncate(string, int64) error
	openFile(string, int) (file, error)
}

type file interface {
	io.ReadWriteSeeker
	io.Closer
	Truncate(int64) error
	Sync() error
}

type ourTree struct{ *FS }

func (t ourTree) openFile(name string, flag int) (file, error) { return t.OpenFile(name, flag, 0o666) }

// A hostTree is the working directory.
type hostTree struct{ fs.ReadLinkFS }

func (hostTree) Mkdir(name string, perm fs.FileMode) error    { return os.Mkdir(name, perm) }
func (hostTree) MkdirAll(name string, perm fs.FileMode) error { return os.MkdirAll(name, perm) }
func (hostTree) Remove(name string) error                     { return os.Remove(name) }
func (hostTree) RemoveAll(name string) error                  { return os.RemoveAll(name) }
func (hostTree) Rename(from, to string) error                 { return syscall.Rename(from, to) }
func (hostTree) Link(from, to string) error                   { return os.Link(from, to) }
func (hostTree) Symlink(target, name string) error            { return os.Symlink(target, name) }
func (hostTree) Chmod(name string, mode fs.FileMode) error    { return os.Chmod(name, mode) }
func (hostTree) Truncate(name string, size int64) error       { return os.Truncate(name, size) }
func (hostTree) openFile(name string, flag int) (file, error) { return os.OpenFile(name, flag, 0o666) }

// A player makes seeded calls. Two with the same seed make the same calls.
type player struct {
	tree tree
	rng  *rand.Rand
	open file
}

func (p *player) path() string {
	parts := make([]string, 1+p.rng.IntN(5)/2)
	for i := range parts {
		parts[i] = string(rune('a' + p.rng.IntN(4)))
	}
	return strings.Join(parts, "/")
}

// play makes one call, and describes it and its result.
func (p *player) play() (string, error) {
	a, b, size := p.path(), p.path(), p.rng.IntN(1<<p.rng.IntN(19))
	op := p.rng.IntN(19)
	if op > 12 && p.open == nil {
		op = 12
	}
	var result string
	var err error
	switch op {
	case 0:
		err = p.tree.Mkdir(a, 0o777)
	case 1:
		err = p.tree.MkdirAll(a, 0o750)
	case 2:
		err = p.tree.Remove(a)
	case 3:
		if size%4 == 0 {
			err = p.tree.RemoveAll(a)
		}
	case 4, 5:
		err = p.tree.Rename(a, b)
	case 6:
		err = p.tree.Link(a, b)
	case 7:
		err = p.tree.Symlink(b, a)
	case 8:
		err = p.tree.Chmod(a, fs.FileMode(0o700|size&0o77))
	case 9:
		err = p.tree.Truncate(a, int64(size))
	case 10:
		var data []byte
		data, err = fs.ReadFile(p.tree, a)
		result = digest(data)
	case 11, 12:
		flags := []int{0, os.O_CREATE, os.O_CREATE | os.O_EXCL, os.O_CREATE | os.O_TRUNC, os.O_CREATE | os.O_APPEND}
		var f file
		if f, err = p.tree.openFile(a, os.O_RDWR|flags[size%len(flags)]); err == nil {
			p.closeFile()
			p.open = f
		}
	case 13, 14, 15:
		_, err = p.open.Write(randomBytes(p.rng, size))
	case 16:
		_, err = p.open.Seek(int64(size-100), size%3)
	case 17:
		err = p.open.Truncate(int64(size))
	case 18:
		var data []byte
		data, err = io.ReadAll(io.LimitReader(p.open, int64(size)))
		result = digest(data)
	}
	if errno := syscall.Errno(0); errors.As(err, &errno) {
		result = errno.Error()
	}
	return fmt.Sprintf("call %d(%s, %s, %d): %s", op, a, b, size, result), err
}

func (p *player) closeFile() {
	if p.open != nil {
		p.open.Close()
	}
}

func digest(data []byte) string { return fmt.Sprintf("%d %.6x", len(data), sha256.Sum256(data)) }

// describe lists a whole tree, with the contents of its files if asked.
func describe(t *testing.T, tree fs.ReadLinkFS, contents bool) string {
	t.Helper()
	var list strings.Builder
	must(t, fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		info, err := entry.Info()
		must(t, err)
		var detail string
		if info.Mode().IsRegular() && contents {
			var data []byte
			data, err = fs.ReadFile(tree, path)
			detail = digest(data)
		} else if info.Mode()&fs.ModeSymlink != 0 {
			detail, err = tree.ReadLink(path)
		}
		fmt.Fprintln(&list, path, info.Mode(), detail)
		return err
	}))
	return list.String()
}

func TestRandomCallsAgreeWithTheHost(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the error numbers are Linux's")
	}
	defer syscall.Umask(syscall.Umask(umask))
	for seed := range uint64(scaled(20, 1)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Chdir(t.TempDir())
			ours := player{tree: ourTree{openAt(t, "mem:")}, rng: rand.New(rand.NewPCG(seed, 0))}
			host := player{tree: hostTree{os.DirFS(".").(fs.ReadLinkFS)}, rng: rand.New(rand.NewPCG(seed, 0))}
			defer ours.closeFile()
			defer host.closeFile()
			for step := range 1500 {
				got, err := ours.play()
				if want, hostErr := host.play(); got != want || (err == nil) != (hostErr == nil) {
					t.Fatalf("step %d:\n got %s (%v)\nwant %s (%v)", step, got, err, want, hostErr)
				}
			}
			if got, want := describe(t, ours.tree, true), describe(t, host.tree, true); got != want {
				t.Fatalf("got\n%swant\n%s", got, want)
			}
		})
	}
}
