// Package mounttab finds TableFS mounts in the kernel's mount table, and names their stores.
package mounttab

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"
)

// Subtype is the file system type after "fuse.".
const Subtype = "tablefs"

// ErrNotMounted means that the table has no such mount.
var ErrNotMounted = errors.New("not mounted")

// Entry is one mount.
type Entry struct {
	Dir, Source, Type string
	// Device is "major:minor", which no other file system has at the same time.
	Device string
	// Owner is the user who made a FUSE mount.
	Owner int
	// ReadOnly is true of the file system, and not only of this place.
	ReadOnly bool
	// Options are those of this place, such as "rw,nosuid,relatime".
	Options string
}

// IsFUSE reports whether a process serves the mount.
func (e *Entry) IsFUSE() bool { return strings.HasPrefix(e.Type, "fuse") }

// IsTableFS reports whether the mount is one of ours.
func (e *Entry) IsTableFS() bool { return e.Type == "fuse."+Subtype }

// IsDead reports whether the mount's server is gone. It asks with statfs, which the kernel never answers from a cache, so it
// waits for a server that is suspended.
func (e *Entry) IsDead() bool {
	err := syscall.Statfs(e.Dir, new(syscall.Statfs_t))
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

// matching returns the mounts that match, oldest first.
func matching(match func(*Entry) bool) ([]Entry, error) {
	infos, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("reading the mount table: %w", err)
	}
	var entries []Entry
	for _, info := range infos {
		e := Entry{
			Dir: info.Mountpoint, Source: info.Source, Type: info.FSType, Options: info.Options,
			Device: fmt.Sprintf("%d:%d", info.Major, info.Minor),
		}
		for option := range strings.SplitSeq(info.VFSOptions, ",") {
			if id, ok := strings.CutPrefix(option, "user_id="); ok {
				e.Owner, _ = strconv.Atoi(id)
			}
			e.ReadOnly = e.ReadOnly || option == "ro"
		}
		if match(&e) {
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// At returns the topmost mount on dir, which is a result of RealPath.
func At(dir string) (Entry, error) {
	entries, err := matching(func(e *Entry) bool { return e.Dir == dir })
	if len(entries) == 0 {
		return Entry{}, cmp.Or(err, ErrNotMounted)
	}
	return entries[len(entries)-1], nil
}

// All returns the TableFS mounts, oldest first, dead ones included.
func All() ([]Entry, error) { return matching((*Entry).IsTableFS) }

// WithDevice returns every place where one TableFS is mounted, oldest first.
func WithDevice(device string) ([]Entry, error) {
	return matching(func(e *Entry) bool { return e.IsTableFS() && e.Device == device })
}

// Within reports whether path is dir or lies under it. Both are results of RealPath.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// RealPath returns an absolute path without symbolic links. The path need not exist, and may be a dead mount point.
func RealPath(path string) string {
	const maxLinks = 40
	if !filepath.IsAbs(path) {
		if cwd, err := os.Getwd(); err == nil {
			path = cwd + "/" + path
		}
	}
	resolved, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err != nil || links == maxLinks {
			resolved = next
			continue
		}
		if links++; filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return resolved
}
