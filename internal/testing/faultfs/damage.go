package faultfs

import (
	"bytes"
	"maps"
	"slices"
)

// Holding returns a disk on which the given files are durable.
func Holding(seed uint64, files map[string][]byte) *Disk {
	d := New(seed)
	d.exists, d.existsDurably = true, true
	for _, name := range slices.Sorted(maps.Keys(files)) {
		d.inodes++
		d.names[name] = &inode{number: d.inodes, cached: bytes.Clone(files[name]), durable: bytes.Clone(files[name])}
	}
	d.durableNames = maps.Clone(d.names)
	return d
}

// Files returns a copy of what reads would show if none failed.
func (d *Disk) Files() map[string][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := map[string][]byte{}
	for name, node := range d.names {
		files[name] = bytes.Clone(node.cached)
	}
	return files
}

// Remove takes a file away for good, if it is there.
func (d *Disk) Remove(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.names, name)
	delete(d.durableNames, name)
	d.stamp++
}

// Spoil puts zeros or random bytes in place of some of a file's, in the cache and on the medium. The file keeps its length.
func (d *Disk) Spoil(name string, offset, length int, garble bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	junk := make([]byte, length)
	for i := 0; garble && i < length; i++ {
		junk[i] = byte(d.rand.Uint32())
	}
	node := d.names[name]
	copy(node.cached[min(offset, len(node.cached)):], junk)
	copy(node.durable[min(offset, len(node.durable)):], junk)
	d.show(node, offset)
}

// needsBadPage reports whether a write covers only a part of the page that FailPage named, which must then be read first.
func (d *Disk) needsBadPage(node *inode, from, to int) bool {
	bad := d.badPage
	return bad.inode == node && from < bad.offset+pageSize && to > bad.offset && (from > bad.offset || to < bad.offset+pageSize)
}
