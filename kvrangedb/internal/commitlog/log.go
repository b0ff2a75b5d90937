// Package commitlog writes a store's commits into numbered packs, and reads them back after a crash.
//
// Appending only copies into memory, under the caller's commit lock, and cannot fail. The device is written outside
// that lock, by Pump, WriteOut and Sync. A record stays in memory, and readable, until the device has it. One that fails is
// tried again under its number, and no Sync succeeds past it.
package commitlog

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Config is what a log is made with.
type Config struct {
	Device device.Device
	// Buffer is the device's, or nil.
	Buffer device.Buffer
	Clock  clock.Clock
	Layout pack.Layout
	First  record.ID
	// Cutter groups the records into stretches. The log owns its copy.
	Cutter ledger.Cutter
	// CommitLock is held by callers of Append, End and Cut. Sync takes it to seal the open pack.
	CommitLock sync.Locker
	// OnlyIfAbsent creates records in that way, so that a fence stops the log with storeerr.ErrFenced.
	OnlyIfAbsent bool
	// BacklogLimit is how many bytes may wait for the device before Pump makes its caller wait too. As many are kept
	// for reuse.
	BacklogLimit int
}

// MaxBacklog is the default for Config.BacklogLimit.
const MaxBacklog = 4 << 20

// shortQueue is the most records that are worth moving to the front of the queue.
const shortQueue = 8

// Log is the commit log of one epoch. Locks are taken in the order CommitLock, mu.
type Log struct {
	Config
	depth     int
	writer    *pack.Writer // under CommitLock
	ages      ages
	streaming bool // under CommitLock
	// aging is signalled when a commit begins to wait for its write-out.
	aging chan struct{}

	// Every record below stored is on the device.
	stored  atomic.Uint64
	unsent  atomic.Int64
	failing atomic.Bool

	syncs group

	mu       cpu.Mutex
	progress sync.Cond
	// The records from stored on, in order. Only the last can be open.
	queue   []*buffer
	next    int // no record before this one is waiting
	backlog int
	senders int
	failure error
	spare   spares
}

type stage uint8

const (
	open stage = iota
	waiting
	sending
	failed
	done
)

type buffer struct {
	id    record.ID
	key   record.Key
	data  []byte // never resliced, so that readers need not agree with the writer on its length
	size  int
	stage stage
}

// New returns an empty log.
func New(config Config) *Log {
	l := &Log{Config: config, depth: config.Device.Limits().QueueDepth, aging: make(chan struct{}, 1)}
	l.BacklogLimit = cmp.Or(l.BacklogLimit, MaxBacklog)
	l.progress.L, l.spare.limit = &l.mu, l.BacklogLimit
	l.writer = pack.NewWriter(config.Layout, config.First, (*sink)(l))
	l.stored.Store(config.First.Number)
	l.syncs.durable.Store(config.First.Number)
	return l
}

// Append adds an unsalted entry as op.
func (l *Log) Append(e *pack.Entry, op pack.Op, endsCommit bool) pack.Pointer {
	return l.writer.Append(e, op, endsCommit)
}

// SetStreaming lets Append release the commit lock before it opens a record, and store the sealed ones. The caller then
// keeps others from appending.
func (l *Log) SetStreaming(on bool) { l.streaming = on }

// End returns the number of the first record that holds nothing.
func (l *Log) End() uint64 { return l.writer.End().Number }

// Cut seals the open pack, and returns the stretches written since the last cut. Later ones have the given size.
func (l *Log) Cut(nextSize int64) []ledger.Stretch {
	l.writer.Seal()
	l.Cutter.Size = nextSize
	return l.Cutter.Take()
}

// Stored returns the first record that the device may not have yet.
func (l *Log) Stored() uint64 { return l.stored.Load() }

// Durable returns the number of the first record that is not known to be flushed.
func (l *Log) Durable() uint64 { return l.syncs.durable.Load() }

type sink Log

func (s *sink) Open(id record.ID, size int) []byte {
	if s.streaming {
		s.CommitLock.Unlock()
		(*Log)(s).Pump()
		s.CommitLock.Lock()
	}
	(*Log)(s).noteOpened()
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.spare.take(size)
	b.id, b.stage = id, open
	s.queue = append(s.queue, b)
	return b.data
}

func (s *sink) Seal(r pack.Sealed) {
	pack.Finish(r.Value, r.ID, r.Form, s.syncs.durable.Load())
	s.Cutter.Add(r.ID, r.Form, len(r.Value)-pack.HeaderSize, r.Live)
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.queue[len(s.queue)-1]
	b.size, b.stage = len(r.Value), waiting
	s.backlog += b.size
	s.unsent.Add(1)
}

// Pump hands the sealed records to the device. It waits if the device is far behind. Failures show in Check and Sync.
func (l *Log) Pump() {
	if l.unsent.Load() == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dispatch()
	for l.backlog > l.BacklogLimit && l.senders > 0 && l.failure == nil {
		l.progress.Wait()
	}
}

// dispatch sees to it that every waiting record is sent. It may release mu meanwhile.
func (l *Log) dispatch() {
	if l.depth <= 1 {
		l.senders++
		l.send()
		return
	}
	for n := l.unsent.Load(); n > 0 && l.senders < l.depth; n-- {
		l.senders++
		go func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.send()
		}()
	}
}

// send stores records until none is waiting, or one has failed. It releases mu around each.
func (l *Log) send() {
	for l.failure == nil && l.next < len(l.queue) && l.queue[l.next].stage != open {
		b := l.queue[l.next]
		l.next++
		if b.stage != waiting {
			continue
		}
		b.stage = sending
		l.unsent.Add(-1)
		l.mu.Unlock()
		err := l.store(b)
		l.mu.Lock()
		l.finish(b, err)
	}
	l.senders--
	l.progress.Broadcast()
}

func (l *Log) store(b *buffer) error {
	if l.OnlyIfAbsent {
		return b.id.CreateOnce(l.Device, b.data[:b.size])
	}
	if err := l.Device.Store(b.id.Put(&b.key), b.data[:b.size]); err != nil {
		return fmt.Errorf("write %v: %w", b.id, err)
	}
	return nil
}

func (l *Log) finish(b *buffer, err error) {
	if err != nil {
		b.stage, l.failure = failed, err
		l.failing.Store(true)
		return
	}
	b.stage = done
	l.backlog -= b.size
	n := 0
	for ; n < len(l.queue) && l.queue[n].stage == done; n++ {
		l.spare.put(l.queue[n])
	}
	if n == 0 {
		return
	}
	l.stored.Add(uint64(n))
	l.next = max(0, l.next-n)
	rest := l.queue[n:]
	if len(rest) <= shortQueue {
		// Moving a short queue to the front keeps its array from being used up.
		kept := copy(l.queue, rest)
		clear(l.queue[kept:])
		l.queue = l.queue[:kept]
	} else {
		clear(l.queue[:n])
		l.queue = rest
	}
	l.progress.Broadcast()
}

// drain waits until the device has the records below end, trying failed ones once more.
func (l *Log) drain(end uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure != nil {
		for _, b := range l.queue {
			if b.stage == failed {
				b.stage = waiting
				l.unsent.Add(1)
			}
		}
		l.failure, l.next = nil, 0
	}
	for l.dispatch(); l.stored.Load() < end; l.progress.Wait() {
		if l.failure != nil {
			return l.failure
		}
	}
	l.failing.Store(l.failure != nil)
	return nil
}

// Check returns an error if an earlier record has failed and fails again. The caller should then add no more.
func (l *Log) Check() error {
	if !l.failing.Load() {
		return nil
	}
	l.mu.Lock()
	end := l.stored.Load() + uint64(len(l.queue))
	if n := len(l.queue); n > 0 && l.queue[n-1].stage == open {
		end--
	}
	l.mu.Unlock()
	return l.drain(end)
}

// Sync makes the records below end durable. Callers that arrive during one flush share the next, and its pack.
func (l *Log) Sync(end uint64) error {
	if l.Durable() >= end {
		return nil
	}
	return l.syncs.await(end, l.flush)
}

func (l *Log) flush() (end uint64, err error) {
	l.CommitLock.Lock()
	l.writer.Seal()
	end = l.End()
	l.CommitLock.Unlock()
	if err := l.drain(end); err != nil {
		return end, err
	}
	if err := l.Device.Flush(); err != nil {
		return end, fmt.Errorf("flush the log: %w", err)
	}
	return end, nil
}

// Store waits until the device has the records below end, which must be sealed. It does not flush them.
func (l *Log) Store(end uint64) error { return l.drain(end) }

// Backlog returns the bytes of sealed records that the device does not have yet.
func (l *Log) Backlog() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.backlog
}

// Wait waits until no record is on its way to the device.
func (l *Log) Wait() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.senders > 0 {
		l.progress.Wait()
	}
}

// LendUnstored lends visit the payload of a record that the device may not have yet. It may read only the entries
// that were appended before the call. If the result is false, visit was not called, and the device has the record.
func (l *Log) LendUnstored(id record.ID, visit func(payload []byte)) bool {
	if !id.SameStream(l.First) || id.Number < l.stored.Load() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	i := id.Number - l.stored.Load()
	if i >= uint64(len(l.queue)) {
		return false
	}
	visit(l.queue[i].data[pack.HeaderSize:])
	return true
}
