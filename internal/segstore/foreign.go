package segstore

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// enginesByName knows other engines by a file that each keeps. Those that grew out of LevelDB keep its files too, so
// they come first.
var enginesByName = []struct{ engine, pattern string }{
	{"Pebble", "marker.format-version.*"},
	{"Pebble", "marker.manifest.*"},
	{"RocksDB", "IDENTITY"},
	{"RocksDB", "OPTIONS-[0-9]*"},
	{"LevelDB", "MANIFEST-[0-9]*"},
	{"Badger", "KEYREGISTRY"},
	{"Badger", "[0-9]*.vlog"},
	{"WiredTiger", "WiredTiger.wt"},
}

// enginesByMagic knows those that keep one file of any name.
var enginesByMagic = []struct {
	engine string
	offset int
	magic  string
}{
	{"SQLite", 0, "SQLite format 3\x00"},
	{"bbolt", 16, "\xed\xda\x0c\xed"},
	{"LMDB", 16, "\xde\xc0\xef\xbe"},
	{"Redis", 0, "REDIS00"},
}

const (
	magicReach   = 32 // bytes of a file that hold any magic
	filesToSniff = 32 // of a directory, which may be somebody's home
)

// refuse names what the directory holds in place of a store. It has the given entries, and at least one.
func (d *directory) refuse(names []string) error {
	for _, known := range enginesByName {
		if slices.ContainsFunc(names, func(name string) bool {
			matched, _ := filepath.Match(known.pattern, name) // the patterns are well formed
			return matched
		}) {
			return otherEngine(d.name, known.engine)
		}
	}
	for _, name := range names[:min(len(names), filesToSniff)] {
		if engine := sniff(d.files, name); engine != "" {
			return otherEngine(d.name, engine)
		}
	}
	return fmt.Errorf("%w: %s holds other files, such as %q", device.ErrIncompatible, d.name, names[0])
}

// refuseFile names what a path is in place of a directory.
func refuseFile(fsys vfs.FS, path string) error {
	if parent, err := fsys.OpenDir(filepath.Dir(path), false); err == nil {
		defer parent.Close()
		if engine := sniff(parent, filepath.Base(path)); engine != "" {
			return otherEngine(path, engine)
		}
	}
	return fmt.Errorf("%w: %s is not a directory", device.ErrIncompatible, path)
}

// sniff returns the engine that wrote a file, or "" if it cannot tell.
func sniff(files vfs.Dir, name string) (engine string) {
	if info, err := files.Stat(name); err != nil || !info.Regular {
		return ""
	}
	head, _ := readHead(files, name, magicReach)
	for _, known := range enginesByMagic {
		if bytes.HasPrefix(head[min(known.offset, len(head)):], []byte(known.magic)) {
			return known.engine
		}
	}
	return ""
}

func otherEngine(path, engine string) error {
	return fmt.Errorf(`%w: %s holds data of %s (to bring it in, have %[3]s print its records as JSON Lines, such as`+
		` {"key":"k","value":"v"}, and pipe them into "kvrangedb load NEW-DIRECTORY")`, device.ErrIncompatible, path, engine)
}
