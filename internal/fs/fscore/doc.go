// Package fscore is TableFS at the level of inodes, on any ordered store. The Go API and the FUSE adapter are thin
// layers over it. It checks no permissions. The stored format is in docs/tablefs-format.md.
//
// These rules hold throughout:
//
//  1. Each operation is one batch, so any prefix of the batches is a consistent tree. Only writes to a file are
//     buffered, and they reach the store before any later change of that file's attributes or name.
//     Batches that follow each other closely are joined by package bundle, which keeps that order.
//  2. An inode in use has exactly one Node, whose attributes are the truth. They change only after the batch is applied.
//  3. A node's lock guards its row, wherever that lives. A directory's lock also guards its set of names.
//  4. Locks are taken in this order: FS.renameMu, a directory, its children (directories first, then by inode number),
//     and last the locks that guard one small structure. Only the holder of renameMu locks two directories of which
//     neither is the other's parent.
//
// On a replica, which only reads, replica.go has other rules.
//
// Calls fail with a syscall.Errno where POSIX names the condition, and otherwise with the store's error; see [Errno].
package fscore
