// Package tablefs is a file system in a kvrangedb store, without FUSE. It is the one that tablefs-mount serves.
//
// An [FS] implements [io/fs] and has the writing calls of package os. A [File] can also insert and remove bytes at any
// offset, at a cost that does not grow with its size. Both are safe for many goroutines.
//
// Names are slash-separated and unrooted, as [io/fs.ValidPath] requires, but need not be UTF-8. Symbolic links never
// lead outside: an absolute target starts at the file system's root. Permissions are stored, for a later mount, and
// not checked. New entries belong to the process's user, and get the permissions asked for less 022.
//
// Each call that changes one entry is atomic, also over a crash. Changes are durable after Sync or Close, and within
// two seconds unasked. Small writes are buffered, so a crash can lose them and keep later changes to other files.
//
// On a replica of a shared store, each call sees what the store has at that moment, also through an open File. One
// whose file the writer has removed gives ESTALE.
//
// Errors are those of package os: a [io/fs.PathError] or an [os.LinkError] that wraps a [syscall.Errno]. A full store
// matches both ENOSPC and [kvrangedb.ErrNoSpace], and damage both EIO and [kvrangedb.ErrCorrupt].
package tablefs
