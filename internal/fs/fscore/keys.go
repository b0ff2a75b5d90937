package fscore

import (
	"encoding/binary"
	"strings"
	"syscall"
)

// The first byte of a key says what its record is. docs/tablefs-format.md describes each.
const (
	kindCounter = 'c' // + shard number
	kindData    = 'd' // + inode number + flexspace's own key
	kindEntry   = 'e' // + parent's inode number + name
	kindInode   = 'i' // + inode number
	kindTarget  = 'l' // + inode number
	kindOrphan  = 'o' // + inode number
	kindXattr   = 'x' // + inode number + name

	superKey = "tablefs"

	// prefixLen is the length of a kind and an inode number.
	prefixLen = 9
)

// Limits of the file system.
const (
	// MaxName is the longest name of an entry or of an extended attribute, in bytes.
	MaxName = 255
	// MaxTarget is the longest target of a symbolic link.
	MaxTarget = 4095
	// MaxXattr bounds the value of one extended attribute, and also the list of one inode's attribute names.
	MaxXattr = 64 << 10
	// MaxLinks is the most names that a file can have.
	MaxLinks = 65000
	// MaxFileSize is the largest size of a file.
	MaxFileSize = 1 << 60
)

// RootIno is the inode number of the root directory.
const RootIno = 1

func appendKey(dst []byte, kind byte, ino uint64, name string) []byte {
	return append(binary.BigEndian.AppendUint64(append(dst, kind), ino), name...)
}

func makeKey(kind byte, ino uint64, name string) []byte {
	return appendKey(make([]byte, 0, prefixLen+len(name)), kind, ino, name)
}

// splitKey undoes appendKey. The result borrows key.
func splitKey(key []byte) (ino uint64, rest []byte, ok bool) {
	if len(key) < prefixLen {
		return 0, nil, false
	}
	return binary.BigEndian.Uint64(key[1:]), key[prefixLen:], true
}

// checkName rejects what cannot be the name of a directory entry.
func checkName(name string) error {
	switch {
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.IndexByte(name, '/') >= 0 || strings.IndexByte(name, 0) >= 0:
		return syscall.EINVAL
	}
	return nil
}
