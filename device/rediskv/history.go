package rediskv

import (
	"fmt"
	"sync"
	"sync/atomic"
)

// position is a place in a master's replication stream.
type position struct {
	stream string
	offset int64
}

func (i info) position() position {
	return position{i.text("master_replid"), i.number("master_repl_offset")}
}

// fork returns how far a promoted replica had followed its master.
func (i info) fork() (end position, promoted bool) {
	// The offset is that of the first byte that the replica did not get, or -1 if it never was one.
	end = position{i.text("master_replid2"), i.number("second_repl_offset") - 1}
	return end, end.offset >= 0
}

// history notices a failover that lost acknowledged writes. A promoted replica tells which stream it had followed, and
// how far.
type history struct {
	loss atomic.Pointer[error]

	mu sync.Mutex
	// By stream: the end of the acknowledged writes, and the end of what a promoted replica had.
	acknowledged, inherited map[string]int64
}

// lost returns the error that has ended the device's life, if any.
func (h *history) lost() error {
	if err := h.loss.Load(); err != nil {
		return *err
	}
	return nil
}

func (h *history) lose(n *node, how string) error {
	err := fmt.Errorf("%w: %s %s", ErrLostWrites, n.address, how)
	h.loss.CompareAndSwap(nil, &err)
	return h.lost()
}

// extend records that writes up to at are being acknowledged. It refuses those that a successor is known to lack.
func (h *history) extend(at position) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if end, forked := h.inherited[at.stream]; forked && at.offset > end {
		return unavailable("another master has taken its place")
	}
	if h.acknowledged == nil {
		h.acknowledged = map[string]int64{}
	}
	h.acknowledged[at.stream] = max(h.acknowledged[at.stream], at.offset)
	return h.lost()
}

// noteFork takes in a master's INFO.
func (h *history) noteFork(n *node, facts info) {
	end, promoted := facts.fork()
	if !promoted {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.inherited == nil {
		h.inherited = map[string]int64{}
	}
	h.inherited[end.stream] = end.offset
	acknowledged := h.acknowledged[end.stream]
	if missing := acknowledged - end.offset; missing > 0 {
		_ = h.lose(n, fmt.Sprintf("became master without the last %d bytes of the old master's writes", missing))
	}
	// Offsets run on into the new stream, and the next successor must have those writes too.
	if next := facts.position().stream; acknowledged > h.acknowledged[next] {
		h.acknowledged[next] = acknowledged
	}
}
