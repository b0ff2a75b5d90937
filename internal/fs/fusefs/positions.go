package fusefs

import (
	"container/list"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"
)

// A position in a directory stands for "after this name". It is the name's first two bytes and a hash of it, so it
// is the same in every listing and every mount, whatever other names come and go. Positions 0 to 2 lie around "." and
// "..", and below those of all names, since no name starts with a zero.
const (
	afterDot    = 1
	afterDotDot = 2
	hashBits    = 47
)

func positionOf(name []byte) uint64 {
	prefix := uint64(name[0]) << 8
	if len(name) > 1 {
		prefix |= uint64(name[1])
	}
	return prefix<<hashBits | xxh3.Hash(name)>>(64-hashBits)
}

// prefixOf returns the start of the name that a position was made from.
func prefixOf(position uint64) []byte {
	prefix := []byte{byte(position >> (hashBits + 8)), byte(position >> hashBits)}
	if prefix[1] == 0 {
		return prefix[:1]
	}
	return prefix
}

// A page is the names of one reply. The kernel may go on from any of them, even one that was removed since.
type page struct {
	dir       uint64
	positions []uint64
	names     []byte // each after its length
	queue     *pageQueue
	element   *list.Element
}

var freePages = sync.Pool{New: func() any { return new(page) }}

func newPage(dir uint64) *page {
	p := freePages.Get().(*page)
	*p = page{dir: dir, positions: p.positions[:0], names: p.names[:0]}
	return p
}

func (p *page) add(position uint64, name []byte) {
	p.positions, p.names = append(p.positions, position), append(append(p.names, byte(len(name))), name...)
}

func (p *page) name(i int) []byte {
	names := p.names
	for range i {
		names = names[1+int(names[0]):]
	}
	return names[1 : 1+int(names[0])]
}

func (p *page) cost() int { return 200 + 8*cap(p.positions) + cap(p.names) }

type pageQueue struct {
	pages list.List // oldest first
	bytes int
}

// queueBytes bounds each of a pageCache's queues.
const queueBytes = 2 << 20

// A pageCache turns positions back into names. Pages that a listing has moved past are kept apart, for seekdir, so that
// they never displace one from which a listing has yet to go on.
type pageCache struct {
	mu           sync.Mutex
	byDir        map[uint64][]*page // oldest first
	open, passed pageQueue
}

// keep takes over p.
func (c *pageCache) keep(p *page) {
	if len(p.positions) == 0 {
		freePages.Put(p)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byDir == nil {
		c.byDir = map[uint64][]*page{}
	}
	c.byDir[p.dir] = append(c.byDir[p.dir], p)
	c.enqueue(&c.open, p)
}

// resolve appends to dst the name that a position was made from, if it is still known.
func (c *pageCache) resolve(dst []byte, dir, position uint64) ([]byte, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range slices.Backward(c.byDir[dir]) {
		if i := slices.Index(p.positions, position); i >= 0 {
			dst = append(dst, p.name(i)...)
			p.dequeue()
			c.enqueue(&c.passed, p)
			return dst, true
		}
	}
	return dst, false
}

func (p *page) dequeue() {
	p.queue.pages.Remove(p.element)
	p.queue.bytes -= p.cost()
}

func (c *pageCache) enqueue(q *pageQueue, p *page) {
	p.queue, p.element = q, q.pages.PushBack(p)
	for q.bytes += p.cost(); q.bytes > queueBytes; {
		old := q.pages.Front().Value.(*page)
		old.dequeue()
		if rest := slices.DeleteFunc(c.byDir[old.dir], func(p *page) bool { return p == old }); len(rest) > 0 {
			c.byDir[old.dir] = rest
		} else {
			delete(c.byDir, old.dir)
		}
		freePages.Put(old)
	}
}
