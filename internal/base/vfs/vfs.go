// Package vfs is all that the directory back end asks of a file system. [OS] is the real one, and package faultfs
// has one that crashes and fails.
//
// A file's bytes are durable after its Sync, and its name after the directory's. A Sync that fails may drop what it
// was to write: reads still show those bytes for a time, and the next Sync succeeds without them.
package vfs

import (
	"errors"
	"io"
)

var (
	// ErrNotDirectory means that a path names some other kind of file.
	ErrNotDirectory = errors.New("not a directory")
	// ErrLocked means that somebody holds a lock that conflicts.
	ErrLocked = errors.New("locked")
	// ErrLacking means that the file system does not have a call.
	ErrLacking = errors.New("the file system lacks a call that a store needs")
)

// FS is a file system.
type FS interface {
	// OpenDir opens a directory. With create it first makes it and its parents, if they are missing.
	OpenDir(path string, create bool) (Dir, error)
}

// Dir is an open directory. It stays the same one if it is renamed. It is safe for many goroutines.
type Dir interface {
	// Lock holds until Close, and does not wait. It may reach no further than this machine.
	Lock(exclusive bool) error
	// List returns the names of the entries, sorted.
	List() ([]string, error)
	// Stat does not follow a symbolic link.
	Stat(name string) (Info, error)
	Open(name string, writable bool) (File, error)
	// Create makes a file that must not exist. Whoever may use the file named model, or with no such file owns the
	// directory, may use the new one too, as far as this process can arrange that.
	Create(name, model string) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	// Sync makes the entries durable.
	Sync() error
	// SyncPath makes the directory's own name durable, and those of its parents.
	SyncPath() error
	// Stamp returns a number that changes whenever the entries do, or 0 if it cannot tell.
	Stamp() (int64, error)
	// Free returns the room on the disk.
	Free() (bytes int64, known bool)
	Close() error
}

// File is an open file. It is safe for many goroutines.
type File interface {
	io.ReaderAt
	io.WriterAt
	Truncate(size int64) error
	Sync() error
	// StartWriteback sends the first bytes on their way to the disk. It may race with Close, and leaves any
	// failure for Sync to report.
	StartWriteback(length int64)
	// Lock holds until Close, and does not wait. It reaches every machine that shares the file system.
	Lock(exclusive bool) error
	// Map maps the first bytes for reading. They may lie past the file's end, and the mapping outlives Close.
	Map(length int) (Mapping, error)
	Close() error
}

// Mapping shows a file's bytes, also those written later. Touching a page that cannot be read, or that lies past
// the file's end, is a memory fault.
type Mapping interface {
	Bytes() []byte
	// Cached reports whether touching a part of Bytes would wait for no disk. Where it cannot tell, it says yes.
	Cached(part []byte) bool
	// Fetch starts to read the pages of a part that are not cached, and no others.
	Fetch(part []byte)
	// Await waits for a part that is being fetched, in a system call: a goroutine that waits in a page fault keeps its
	// processor from all others. It may return early, and leaves any failure for the touch to find.
	Await(part []byte)
	// Shrink gives up the pages past length.
	Shrink(length int)
	Unmap()
}

// Info describes a file.
type Info struct {
	Size    int64
	Regular bool
	// Links counts the file's names, in all directories.
	Links int
	// Inode tells the file from others in its directory, at least while it is open.
	Inode uint64
}
