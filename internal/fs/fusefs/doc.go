// Package fusefs serves a TableFS to Linux through go-fuse's raw API.
//
// Most of a request's time is its round trip, so the aim is to need few. The mount is the store's only writer, and the
// kernel may keep entries, misses, attributes, listings, link targets and data for as long as it likes. It sends no
// open, flush or release, and handles locks itself. A node id is the inode number, and each lookup that the kernel
// counts is one reference to the node, which is what keeps an unlinked file alive.
//
// A replica is the exception: the kernel keeps names and attributes for a second, and sends every open and read.
// With Options.DirectRead it sends opens too.
//
// The kernel's writeback cache stays off. With it the kernel would own each file's size, so that an insert could not
// change it; would hold writes for half a minute; and would send a further request for each close and each unlink.
package fusefs
