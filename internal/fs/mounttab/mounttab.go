// Package mounttab finds TableFS mounts in the kernel's mount table, by their directory or by their store.
package mounttab

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"

	"github.com/kvrangedb/kvr/internal/base/scheme"
)

// Subtype is the file system type after "fuse.".
const Subtype = "tablefs"

// ErrNotMounted means that the table has no such mount.
var ErrNotMounted = errors.New("not mounted")

// Entry is one mount.
type Entry struct {
	Dir, Source, Type string
	// Device is "major:minor", which no other mount has at the same time.
	Device string
	// Owner is the user who made a FUSE mount.
	Owner int
}

// IsFUSE reports whether a process serves the mount.
func (e *Entry) IsFUSE() bool { return strings.HasPrefix(e.Type, "fuse") }

// IsTableFS reports whether the mount is one of ours.
func (e *Entry) IsTableFS() bool { return e.Type == "fuse."+Subtype }

// IsDead reports whether the mount's server is gone. It asks with statfs, which the kernel never answers from a cache.
func (e *Entry) IsDead() bool {
	err := syscall.Statfs(e.Dir, new(syscall.Statfs_t))
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

// last returns the newest mount that matches.
func last(match func(*Entry) bool) (Entry, error) {
	infos, err := mountinfo.GetMounts(nil)
	if err != nil {
		return Entry{}, fmt.Errorf("reading the mount table: %w", err)
	}
	for i := len(infos) - 1; i >= 0; i-- {
		info := infos[i]
		e := Entry{Dir: info.Mountpoint, Source: info.Source, Type: info.FSType, Device: fmt.Sprintf("%d:%d", info.Major, info.Minor)}
		for option := range strings.SplitSeq(info.VFSOptions, ",") {
			if id, ok := strings.CutPrefix(option, "user_id="); ok {
				e.Owner, _ = strconv.Atoi(id)
			}
		}
		if match(&e) {
			return e, nil
		}
	}
	return Entry{}, ErrNotMounted
}

// At returns the topmost mount on dir, which is a result of RealPath.
func At(dir string) (Entry, error) { return last(func(e *Entry) bool { return e.Dir == dir }) }

// Of returns a live TableFS mount of the store at a location.
func Of(location string) (Entry, error) {
	source := Source(location)
	return last(func(e *Entry) bool { return e.IsTableFS() && e.Source == source && !e.IsDead() })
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

// StoreDir returns the RealPath of the directory that holds the store at a location, if it is in one.
func StoreDir(location string) (dir string, ok bool) {
	kind, address := scheme.Split(location)
	path, _, _ := strings.Cut(address, "?")
	path, err := url.PathUnescape(path)
	if kind != scheme.Directory || err != nil || path == "" {
		return "", false
	}
	return RealPath(path), true
}

// Absolute returns a location that means the same in any working directory.
func Absolute(location string) string {
	dir, ok := StoreDir(location)
	if !ok {
		return location
	}
	_, address := scheme.Split(location)
	_, query, hasQuery := strings.Cut(address, "?")
	if !hasQuery {
		return dir
	}
	kind, escaped := scheme.Split(dir)
	return kind + ":" + escaped + "?" + query
}

// Source returns the name of a store in the mount table: the same however its location is spelled, and without the
// password, since anyone can read the table. Of the options only the prefix stays, which tells stores apart.
func Source(location string) string {
	if dir, ok := StoreDir(location); ok {
		return dir
	}
	kind, address := scheme.Split(location)
	if at := strings.LastIndexByte(address, '@'); at >= 0 && strings.HasPrefix(address, "//") {
		address = "//" + address[at+1:]
	}
	address, query, _ := strings.Cut(address, "?")
	if options, _ := url.ParseQuery(query); options.Has("prefix") {
		address += "?" + url.Values{"prefix": options["prefix"]}.Encode()
	}
	return kind + ":" + address
}
