package fusefs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A channel carries requests from /dev/fuse to a handler. It replaces go-fuse's own loop, which always
// keeps a thread asleep in read, so that each request pays for waking one on another processor.
//
// Under a mixed load this does the same: the worker that takes the last reader's place starts another. But one thread
// that sends short requests one after another, as tar or find does, gets a single worker, which polls for a moment
// before it sleeps. If that worker is held up, a watchdog starts another, so no request waits on another for long.
type channel struct {
	fd int
	// pollFD is a descriptor of the same connection that never blocks, or noPolling.
	pollFD int
	handle handler
	// maxReaders bounds the workers that wait for a request under a mixed load.
	maxReaders int32
	// spare has the buffers of workers that ended. A sync.Pool would lose them, and new ones cost a fault for each page.
	spare chan *workerBuffers

	readers  atomic.Int32  // workers that are waiting for a request, or about to
	taken    atomic.Uint64 // requests so far
	caller   atomic.Uint32 // the thread that sent the last request
	streak   atomic.Int32  // how many short requests in a row came from it
	watching atomic.Bool
	watch    chan struct{}

	finish  sync.Once
	done    chan struct{}
	readErr error // set before done is closed
}

const (
	// soloStreak is how many requests show that one thread is at work alone.
	soloStreak = 16
	// pollTime is how long a solo worker polls: a little more than such a thread needs between two requests.
	pollTime = 200 * time.Microsecond
	// watchInterval is half the longest time for which nobody reads requests.
	watchInterval = 2 * time.Millisecond
	// longTransfer is the size from which a read or write is worth running beside the next.
	longTransfer = 256 << 10
)

// openDevices returns this process's descriptors of /dev/fuse.
func openDevices() (found []int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	device, _ := filepath.EvalSymlinks("/dev/fuse")
	for _, entry := range entries {
		if target, _ := os.Readlink("/proc/self/fd/" + entry.Name()); target == device {
			fd, _ := strconv.Atoi(entry.Name())
			found = append(found, fd)
		}
	}
	return found
}

// findDevice returns the descriptor that go-fuse has opened, given the openDevices from before.
func findDevice(before []int) (int, error) {
	for _, fd := range openDevices() {
		if !slices.Contains(before, fd) {
			return fd, nil
		}
	}
	return 0, errors.New("/proc/self/fd does not show /dev/fuse: is /proc mounted?")
}

const noPolling = -1

// cloneForPolling returns a value for channel.pollFD. Like fd, it stays open for the life of the process.
func cloneForPolling(fd int) int {
	if runtime.GOMAXPROCS(0) == 1 {
		return noPolling
	}
	clone, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return noPolling
	}
	const ioctlClone = unix.FS_IOC_GETFLAGS&^0x1fffffff | 4<<16 | 229<<8 // _IOR(229, 0, uint32_t), on any architecture
	if unix.IoctlSetPointerInt(clone, ioctlClone, fd) != nil {
		unix.Close(clone)
		return noPolling
	}
	return clone
}

// serveChannel serves fd until the kernel lets go of the mount, or reading fails.
func serveChannel(fd, pollFD int, handle handler) error {
	processors := runtime.GOMAXPROCS(0)
	c := &channel{
		fd: fd, pollFD: pollFD, handle: handle, maxReaders: int32(min(max(processors, 2), 16)),
		watch: make(chan struct{}, 1), done: make(chan struct{}),
	}
	c.spare = make(chan *workerBuffers, c.maxReaders+2)
	// A thread that waits in read holds one of the scheduler's processors. With none idle, the runtime keeps taking
	// them back and waking other threads, which slows every request.
	runtime.GOMAXPROCS(processors + int(c.maxReaders) + 1)
	c.startWorker()
	c.watchdog()
	return c.readErr
}

func (c *channel) stop(err error) {
	c.finish.Do(func() {
		if !errors.Is(err, unix.ENODEV) {
			c.readErr = fmt.Errorf("cannot read from /dev/fuse: %w", err)
		}
		close(c.done)
	})
}

func (c *channel) startWorker() {
	c.readers.Add(1)
	go c.work()
}

// A worker's buffers hold the largest request and reply. The kernel copies a page at a time, so the data of a write and
// of a read starts on one.
type workerBuffers struct {
	in, out [pageSize + maxRequest + pageSize]byte
}

const pageSize, writeHeaderSize, replyHeaderSize = 4096, 80, 16

func (c *channel) work() {
	var buffers *workerBuffers
	select {
	case buffers = <-c.spare:
	default:
		buffers = new(workerBuffers)
	}
	defer func() {
		select {
		case c.spare <- buffers:
		default:
		}
	}()
	in, out := buffers.in[pageSize-writeHeaderSize:], buffers.out[pageSize-replyHeaderSize:]
	var waiter poller
	for solo := false; ; {
		fd, n := c.pollFD, 0
		if solo && c.pollFD != noPolling {
			n = waiter.poll(fd, in)
		}
		if n == 0 {
			var err error
			fd = c.fd
			if n, err = c.read(in); err != nil {
				c.stop(err)
				return
			}
		}
		solo = c.take(in[:n])
		// A reply goes where its request came from. It fails only if that was aborted, and the next read tells if all were.
		if n := c.handle(in[:n], out); n > 0 {
			_, _ = unix.Write(fd, out[:n])
		}
		if !c.rejoin(solo) {
			return
		}
	}
}

// A poller waits for a request without sleeping. That is in vain if the caller is slow, and harmful if it needs this
// very processor, so each failure doubles the number of turns that the poller sits out.
type poller struct{ penalty, rest int }

// poll returns the length of the request that it has read into buf, or 0.
func (p *poller) poll(fd int, buf []byte) int {
	const maxPenalty = 255
	if p.rest > 0 {
		p.rest--
		return 0
	}
	for since := time.Now(); time.Since(since) < pollTime; {
		if n, errno := readNow(fd, buf); errno == 0 {
			p.penalty /= 2
			return n
		}
	}
	p.rest, p.penalty = p.penalty, min(2*p.penalty+1, maxPenalty)
	return 0
}

func (c *channel) read(buf []byte) (int, error) {
	for {
		switch n, err := unix.Read(c.fd, buf); {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.ENOENT): // the latter is a request that was withdrawn
		case n == 0, errors.Is(err, unix.ECONNABORTED): // the latter if the connection ends in the middle of a read
			return 0, unix.ENODEV
		default:
			return n, err
		}
	}
}

// take makes sure that the requests after this one will be read, and reports whether one thread is at work alone.
func (c *channel) take(request []byte) (solo bool) {
	c.taken.Add(1)
	caller, long := classify(request)
	switch {
	case long || caller != 0 && c.caller.Swap(caller) != caller:
		c.streak.Store(0)
	case c.streak.Load() < soloStreak:
		c.streak.Add(1)
	default:
		solo = true
	}
	switch {
	case c.readers.Add(-1) > 0:
	case !solo:
		c.startWorker()
	case !c.watching.Swap(true):
		c.watch <- struct{}{}
	}
	return solo
}

// rejoin counts a worker as a reader again, unless there are enough.
func (c *channel) rejoin(solo bool) bool {
	for {
		readers := c.readers.Load()
		if readers >= c.maxReaders || solo && readers > 0 {
			return false
		}
		if c.readers.CompareAndSwap(readers, readers+1) {
			return true
		}
	}
}

// classify returns the thread that sent a request, or 0 for the kernel's own, and whether others of the same thread may
// be waiting to run beside it.
func classify(request []byte) (caller uint32, long bool) {
	header, _ := overlay[fuse.InHeader](request)
	if header.Opcode == fuseRead || header.Opcode == fuseWrite {
		in, _ := overlay[fuse.ReadIn](request) // a write has the same layout
		long = in.Size >= longTransfer || in.Flags&unix.O_DIRECT != 0
	}
	return header.Pid, long
}

// watchdog starts a worker when nobody has read a request for a whole interval. It sleeps while one is being awaited.
func (c *channel) watchdog() {
	for {
		select {
		case <-c.done:
			return
		case <-c.watch:
		}
		for seen := uint64(0); seen != c.taken.Load(); time.Sleep(watchInterval) {
			seen = c.taken.Load()
		}
		// In this order: a worker that takes a request after the look at readers finds nobody watching, and says so.
		c.watching.Store(false)
		if c.readers.Load() == 0 {
			c.streak.Store(0)
			c.startWorker()
		}
	}
}
