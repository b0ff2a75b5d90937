// Package faultfs is a file system in memory that does the worst that a real one may.
//
// A power cut loses or tears any write that was not synced, and undoes any create, rename or unlink since the
// directory's last sync. A sync that fails drops writes, which reads go on showing until the cache loses them. Reads
// fail for a while, through mappings too, and the disk fills up. A seed and the order of the calls decide all of it.
//
// A disk has one directory, which any path names. Locks always succeed.
package faultfs

import (
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// Op is a kind of call.
type Op uint8

// The kinds of call.
const (
	Read     Op = iota // also opening, listing, mapping and asking for a size
	Write              // also truncating
	Link               // creating, renaming or removing
	SyncFile           // of a file's bytes
	SyncDir            // of the directory's entries
	SyncPath           // of the directory's own name
)

// ErrIgnore from a hook makes a write or a sync report success and do nothing. A test can so take a call out of the
// code that it runs, to see that it is missed.
var ErrIgnore = errors.New("faultfs: ignore the call")

// ErrEvict from a hook runs the call after [Disk.Evict].
var ErrEvict = errors.New("faultfs: evict first")

var errDead = errors.New("faultfs: the process that opened this has ended")

// Hook is asked before each call, with the disk locked. An error fails the call, which may still take effect in part.
type Hook func(op Op, name string) error

// Disk implements [vfs.FS]. It is safe for many goroutines.
type Disk struct {
	mu      sync.Mutex
	rand    *rand.Rand
	hook    Hook
	process int   // counts kills; what an earlier process opened is dead
	size    int64 // what the files may take

	exists, existsDurably bool
	names, durableNames   map[string]*inode
	unsynced              []link
	stamp                 int64
	inodes                uint64

	mappings []*mapping
	// A page cannot be read with this chance. The salt picks the pages.
	unreadable float64
	salt       uint64
	badPage    page // cannot be read either
}

// link is a create if it has no from, an unlink if it has no to, and else a rename.
type link struct {
	from, to string
	inode    *inode
}

func (l link) apply(names map[string]*inode) {
	if names[l.from] == l.inode {
		delete(names, l.from)
	}
	if l.to != "" {
		names[l.to] = l.inode
	}
}

// Roomy is the room on a new disk.
const Roomy = 1 << 30

// New returns an empty disk.
func New(seed uint64) *Disk {
	return &Disk{
		rand: rand.New(rand.NewPCG(seed, 0)), size: Roomy, stamp: 1,
		names: map[string]*inode{}, durableNames: map[string]*inode{},
	}
}

// SetHook replaces the hook, or with nil removes it.
func (d *Disk) SetHook(hook Hook) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// SetRoom leaves the files so many bytes to grow by, as another program on the disk does.
func (d *Disk) SetRoom(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.size = d.used() + bytes
}

func (d *Disk) used() (bytes int64) {
	for _, node := range d.names {
		bytes += int64(len(node.cached))
	}
	return bytes
}

// Kill ends the process: all that it has open fails from here on. The cache stays.
func (d *Disk) Kill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.process++
}

// Evict drops the cache's clean pages, and with them whatever a failed sync did not write.
func (d *Disk) Evict() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.evict()
}

func (d *Disk) evict() {
	for _, node := range d.names {
		node.cached = slices.Clone(node.durable)
		for _, c := range node.unsynced {
			node.cached = c.apply(node.cached)
		}
		d.show(node, 0)
	}
}

// CutPower is Kill, after which the disk holds what was synced and any part of the rest.
func (d *Disk) CutPower() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.process++
	if !d.existsDurably && d.rand.IntN(2) == 0 {
		d.exists, d.unsynced = false, nil
		clear(d.durableNames)
	}
	chance := d.survival()
	for _, l := range d.unsynced {
		if d.rand.Float64() < chance {
			l.apply(d.durableNames)
		}
	}
	d.existsDurably, d.names, d.unsynced = d.exists, maps.Clone(d.durableNames), nil
	for _, name := range slices.Sorted(maps.Keys(d.names)) {
		node := d.names[name]
		d.writeSome(node, true)
		node.cached = append(node.cached[:0], node.durable...)
	}
}

// survival picks the chance that each of some changes reaches the medium.
func (d *Disk) survival() float64 {
	chances := []float64{0, 0.2, 0.5, 0.8, 0.95, 1}
	return chances[d.rand.IntN(len(chances))]
}

// OpenDir implements [vfs.FS].
func (d *Disk) OpenDir(_ string, create bool) (vfs.Dir, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.exists && !create {
		return nil, fs.ErrNotExist
	}
	d.exists = true
	return dir{handle{d, d.process}}, nil
}

// handle is a process's hold on the disk.
type handle struct {
	disk    *Disk
	process int
}

// call runs do with the disk locked, and passes it the hook's failure.
func (h handle) call(op Op, name string, do func(fault error) error) error {
	d := h.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if h.process != d.process {
		return errDead
	}
	var fault error
	if d.hook != nil {
		fault = d.hook(op, name)
	}
	if errors.Is(fault, ErrIgnore) {
		return nil
	}
	if errors.Is(fault, ErrEvict) {
		d.evict()
		fault = nil
	}
	return do(fault)
}

// whole is call for what takes effect entirely or not at all. A change that fails may still have been made.
func (h handle) whole(op Op, name string, do func() error) error {
	return h.call(op, name, func(fault error) error {
		if fault == nil {
			return do()
		}
		if op != Read && h.disk.rand.IntN(2) == 0 {
			_ = do()
		}
		return fault
	})
}

func (handle) Lock(bool) error { return nil }
func (handle) Close() error    { return nil }
