package mounttab

import (
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/kvrangedb/kvr/internal/base/scheme"
)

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

// StoreDirs is StoreDir for any location: an array may have several.
func StoreDirs(location string) (dirs []string) {
	for _, member := range scheme.Members(location) {
		if dir, ok := StoreDir(member); ok {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// Absolute returns a location that means the same in any working directory.
func Absolute(location string) string {
	return scheme.MapMembers(location, func(member string) string {
		dir, ok := StoreDir(member)
		if !ok {
			return member
		}
		_, address := scheme.Split(member)
		_, query, hasQuery := strings.Cut(address, "?")
		if !hasQuery {
			return dir
		}
		kind, escaped := scheme.Split(dir)
		return kind + ":" + escaped + "?" + query
	})
}

// Source returns the name of a store in the mount table: the same however its location is spelled, and without the
// password, since anyone can read the table. Of the options only the prefix stays, which tells stores apart.
func Source(location string) string { return scheme.MapMembers(location, memberSource) }

func memberSource(location string) string {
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

// Identity tells the store that is at a location at this moment from all others. Unlike its Source, a directory keeps
// it when it is renamed, and does not pass it on to another that takes its place. It holds while the directory is open.
func Identity(location string) string {
	var parts []string
	for _, member := range scheme.Members(location) {
		part := memberSource(member)
		if dir, ok := StoreDir(member); ok {
			if info, err := os.Stat(dir); err == nil {
				stat := info.Sys().(*syscall.Stat_t)
				part = fmt.Sprintf("inode %d of device %d", stat.Ino, stat.Dev)
			}
		}
		parts = append(parts, part)
	}
	slices.Sort(parts)
	return strings.Join(parts, "\x00")
}
