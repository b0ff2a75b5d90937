// Package arraymember names the record that marks a device as one member of an array.
package arraymember

// Key is where a member records its place. A device on which it exists holds only a share of the array's keys, and
// must not be opened as a store. An array never shows this key to its own callers.
const Key = "\xffkvamember"
