package faultfs

import (
	"math/rand/v2"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

var pageSize = os.Getpagesize()

// mapping is a copy of a file in pages of its own, so that a read can be made to fault as a real one does.
type mapping struct {
	disk   *Disk
	inode  *inode
	pages  []byte
	length int
	shown  int // the bytes that were copied; the rest are zero
}

func (f file) Map(length int) (vfs.Mapping, error) {
	m := &mapping{disk: f.disk, inode: f.inode, length: length}
	err := f.whole(Read, f.name, func() (err error) {
		m.pages, err = unix.Mmap(-1, 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
		if err == nil {
			f.disk.mappings = append(f.disk.mappings, m)
			m.show(0)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return m, nil
}

func (m *mapping) Bytes() []byte     { return m.pages[:m.length] }
func (m *mapping) Shrink(length int) { m.length = min(m.length, length) }

// Cached denies it of every third page, so that a reader takes both of its paths.
func (m *mapping) Cached(part []byte) bool { return (cap(m.pages)-cap(part))/pageSize%3 != 0 }

func (*mapping) Fetch([]byte) {}
func (*mapping) Await([]byte) {}

func (m *mapping) Unmap() {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	m.disk.mappings = slices.DeleteFunc(m.disk.mappings, func(other *mapping) bool { return other == m })
	must(unix.Munmap(m.pages))
}

// show brings a file's mappings up to date, from an offset on.
func (d *Disk) show(node *inode, from int) {
	for _, m := range d.mappings {
		if m.inode == node {
			m.show(from)
		}
	}
}

func (m *mapping) show(from int) {
	m.unprotect()
	end := min(len(m.inode.cached), len(m.pages))
	from = min(from, end)
	copy(m.pages[from:], m.inode.cached[from:end])
	clear(m.pages[end:max(end, m.shown)])
	m.shown = end
	m.protect()
}

// Mapped returns the address space that mappings take.
func (d *Disk) Mapped() (bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, m := range d.mappings {
		bytes += int64(m.length)
	}
	return bytes
}

// page is a file's page that starts at an offset. The zero value is none.
type page struct {
	inode  *inode
	offset int
}

// FailReads makes each page unreadable with the given chance, until the next call of this or FailPage.
func (d *Disk) FailReads(chance float64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.setUnreadable(chance, page{})
}

// FailPage makes one page of a file unreadable, until the next call of this or FailReads.
func (d *Disk) FailPage(name string, offset int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.setUnreadable(0, page{d.names[name], offset &^ (pageSize - 1)})
}

func (d *Disk) setUnreadable(chance float64, bad page) {
	for _, m := range d.mappings {
		m.unprotect()
	}
	d.unreadable, d.salt, d.badPage = chance, d.rand.Uint64(), bad
	for _, m := range d.mappings {
		m.protect()
	}
}

// fails reports whether the page at an offset is unreadable.
func (d *Disk) fails(node *inode, offset int) bool {
	if d.unreadable == 0 {
		return d.badPage == page{node, offset}
	}
	return rand.New(rand.NewPCG(d.salt, node.number<<32|uint64(offset))).Float64() < d.unreadable
}

func (m *mapping) protect() {
	for at := 0; at < m.shown; at += pageSize {
		if m.disk.fails(m.inode, at) {
			must(unix.Mprotect(m.pages[at:at+1], unix.PROT_NONE))
		}
	}
}

func (m *mapping) unprotect() {
	if m.disk.unreadable > 0 || m.disk.badPage.inode == m.inode {
		must(unix.Mprotect(m.pages, unix.PROT_READ|unix.PROT_WRITE))
	}
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
