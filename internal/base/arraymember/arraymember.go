// Package arraymember names the records by which a member of an array and a whole store are told apart.
package arraymember

// Key is where a member records its place. A device on which it exists holds only a share of the array's keys, and
// must not be opened as a store. An array never shows this key to its own callers.
const Key = "\xffkvamember"

// StoreKey is where a store keeps its superblock. A device on which it exists must not become a member of a new array,
// which would hide the store's keys and overwrite some.
const StoreKey = "\xe0\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
