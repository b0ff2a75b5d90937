package tablefs

import (
	"io/fs"
	"strings"
	"syscall"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// maxSymlinks is how many symbolic links one name may pass through, as on Linux.
const maxSymlinks = 40

// A walk resolves one name. It holds references to the directories that it passed, for "..".
type walk struct {
	core  *fscore.FS
	dirs  []*fscore.Node // below the root
	links int
}

func (w *walk) dir() *fscore.Node {
	if len(w.dirs) == 0 {
		return w.core.Root()
	}
	return w.dirs[len(w.dirs)-1]
}

// backTo leaves all but the first depth directories.
func (w *walk) backTo(depth int) {
	for _, dir := range w.dirs[depth:] {
		w.core.Release(dir)
	}
	w.dirs = w.dirs[:depth]
}

// toLast enters every element of path but the last, and returns that: "." if the path ends in a directory itself.
func (w *walk) toLast(path string) (string, error) {
	for {
		name, rest, more := strings.Cut(path, "/")
		switch {
		case name == "..":
			w.backTo(max(len(w.dirs)-1, 0))
		case name == "" || name == ".":
		case !more:
			return name, nil
		default:
			n, err := w.core.Walk(w.dir(), name)
			if err != nil {
				return "", err
			}
			if n.Type() == fscore.TypeDir {
				w.dirs = append(w.dirs, n)
				break
			}
			target, err := w.follow(n)
			if err != nil {
				return "", err
			}
			rest = target + "/" + rest
		}
		if !more {
			return ".", nil
		}
		path = rest
	}
}

// follow releases n and returns its target, which is relative to the walk's directory afterwards.
func (w *walk) follow(n *fscore.Node) (string, error) {
	defer w.core.Release(n)
	if n.Type() != fscore.TypeSymlink {
		return "", syscall.ENOTDIR
	}
	if w.links++; w.links > maxSymlinks {
		return "", syscall.ELOOP
	}
	target, err := w.core.Readlink(n)
	if err == nil && target[0] == '/' {
		w.backTo(0)
	}
	return string(target), err
}

// find returns the node that last names in the walk's directory, following it if asked. If only the final name is
// missing, it returns that with ENOENT.
func (w *walk) find(last string, follow bool) (n *fscore.Node, missing string, err error) {
	for {
		if last == "." {
			if err := w.core.Update(w.dir()); err != nil {
				return nil, "", err
			}
			w.core.Retain(w.dir())
			return w.dir(), "", nil
		}
		n, err := w.core.Walk(w.dir(), last)
		if is(err, syscall.ENOENT) {
			return nil, last, err
		}
		if err != nil || !follow || n.Type() != fscore.TypeSymlink {
			return n, "", err
		}
		target, err := w.follow(n)
		if err == nil {
			last, err = w.toLast(target)
		}
		if err != nil {
			return nil, "", err
		}
	}
}

func validName(name string) bool { return fs.ValidPath(strings.ToValidUTF8(name, "?")) }

// inParent calls do with a walk that stands in name's directory.
func (fsys *FS) inParent(name string, do func(w *walk, last string) error) error {
	if !validName(name) {
		return fs.ErrInvalid
	}
	if err := fsys.core.Err(); err != nil {
		return err
	}
	w := walk{core: fsys.core, dirs: make([]*fscore.Node, 0, 8)}
	defer w.backTo(0)
	for retries := 0; ; retries++ {
		last, err := w.toLast(name)
		if err == nil {
			err = do(&w, last)
		}
		if !fsys.core.Follows() || !is(err, syscall.ESTALE) || retries == maxRewalks {
			return err
		}
		w.backTo(0)
		w.links = 0
	}
}

// maxRewalks is how often a replica resolves a name again because the writer removed the file that it had led to.
const maxRewalks = 16

// Whether a call follows a symbolic link in the last element of its name.
const (
	follow   = true
	noFollow = false
)

// withNode calls do with the node of name.
func (fsys *FS) withNode(name string, follow bool, do func(*fscore.Node) error) error {
	return fsys.inParent(name, func(w *walk, last string) error {
		n, _, err := w.find(last, follow)
		if err != nil {
			return err
		}
		defer fsys.core.Release(n)
		return do(n)
	})
}
