// Package recordfs is a file system for Pebble whose contents are device records.
//
// It does what the paper's port of RocksDB does: each data block of a table is one record, so a block costs one
// command. A table's index and filter are stored too, but by default read from memory, where RocksDB keeps them. File
// names and record numbers are only in memory, so the files last as long as the FS. That saves the baseline a little I/O.
package recordfs

import (
	"io/fs"
	"path"
	"sync"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvrangedb/kvr/device"
)

// FS is a vfs.FS. It is safe for many goroutines.
type FS struct {
	// FS has the directories, the locks, and an empty file for each name.
	vfs.FS
	records *records
	opts    Options

	mu    sync.Mutex
	files map[string]*contents
}

// Options describes a file system.
type Options struct {
	// BlockDrive makes the device stand for one: the records of a removed file are not deleted, but overwritten later.
	BlockDrive bool
	// IndexOnDevice has index and filter blocks read from the device, each a record, as data blocks are.
	IndexOnDevice bool
	// Tables can read the tables that will be written.
	Tables sstable.ReaderOptions
}

// New returns an empty file system on dev.
func New(dev device.Device, opts Options) *FS {
	return &FS{FS: vfs.NewMem(), records: &records{dev: dev, reuse: opts.BlockDrive}, opts: opts, files: map[string]*contents{}}
}

// Sizes returns the bytes of all files, and those of them that are read from memory.
func (f *FS) Sizes() (total, resident int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.files {
		c.mu.RLock()
		total, resident = total+c.size(), resident+int64(len(c.tail))
		c.mu.RUnlock()
	}
	return total, resident
}

// replace gives name new contents, or none, and frees the old ones.
func (f *FS) replace(name string, c *contents) error {
	f.mu.Lock()
	old := f.files[name]
	if f.files[name] = c; c == nil {
		delete(f.files, name)
	}
	f.mu.Unlock()
	if old == nil {
		return nil
	}
	old.mu.RLock()
	defer old.mu.RUnlock()
	return f.records.free(old.extents)
}

func (f *FS) find(name string) *contents {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.files[name]
}

// Create implements vfs.FS.
func (f *FS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	entry, err := f.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	c := new(contents)
	return &File{File: entry, fs: f, contents: c, writing: true, table: path.Ext(name) == ".sst"}, f.replace(name, c)
}

// Open implements vfs.FS. A file that is opened for sequential reads reads ahead.
func (f *FS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	entry, err := f.FS.Open(name)
	c := f.find(name)
	if err != nil || c == nil {
		return entry, err
	}
	return &File{File: entry, fs: f, contents: c, sequential: len(opts) > 0 && opts[0] == vfs.SequentialReadsOption}, nil
}

// Remove implements vfs.FS. Unlike a POSIX file, the contents go at once, even if they are open.
func (f *FS) Remove(name string) error {
	if err := f.FS.Remove(name); err != nil {
		return err
	}
	return f.replace(name, nil)
}

// Rename implements vfs.FS.
func (f *FS) Rename(from, to string) error {
	if err := f.FS.Rename(from, to); err != nil {
		return err
	}
	f.mu.Lock()
	c := f.files[from]
	delete(f.files, from)
	f.mu.Unlock()
	return f.replace(to, c)
}

// ReuseForWrite implements vfs.FS.
func (f *FS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := f.Remove(from); err != nil {
		return nil, err
	}
	return f.Create(to, category)
}

// Stat implements vfs.FS.
func (f *FS) Stat(name string) (vfs.FileInfo, error) {
	info, err := f.FS.Stat(name)
	if c := f.find(name); err == nil && c != nil {
		return c.describe(info), nil
	}
	return info, err
}

// Link is not supported. Pebble needs it only to ingest tables and to make checkpoints.
func (f *FS) Link(string, string) error { return fs.ErrInvalid }

// OpenReadWrite is not supported, as files are only appended to.
func (f *FS) OpenReadWrite(string, vfs.DiskWriteCategory, ...vfs.OpenOption) (vfs.File, error) {
	return nil, fs.ErrInvalid
}

// Unwrap implements vfs.FS.
func (f *FS) Unwrap() vfs.FS { return nil }
