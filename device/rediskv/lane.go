package rediskv

import (
	"slices"
	"sync"
)

// A pipeline is bounded so that it fits in an attempt's time, and in the server's buffers.
const (
	maxPipeline      = 128
	maxPipelineBytes = 1 << 20
	// maxReplyBytes holds a full pipeline of packs, and stays under an output buffer limit of 1 MiB.
	maxReplyBytes = 960 << 10
)

// lane is one connection to a node. The commands that arrive during a round trip make up the next pipeline.
type lane struct {
	node *node

	queueMu  sync.Mutex
	queue    []*command
	draining bool
	// window is the most commands in the next pipeline. It belongs to whoever is draining.
	window int

	sessionMu sync.Mutex
	session   *session // nil until needed, and after a failure
}

func (l *lane) submit(cmds []*command) {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	l.queue = append(l.queue, cmds...)
	if !l.draining {
		l.draining = true
		go l.drain()
	}
}

// take returns the next pipeline's commands. After none, the caller must stop draining.
func (l *lane) take() []*command {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	n := 0
	for size := 0; n < min(len(l.queue), l.window) && size < maxPipelineBytes; n++ {
		size += len(l.queue[n].value)
	}
	batch := slices.Clone(l.queue[:n])
	l.queue, l.draining = slices.Delete(l.queue, 0, n), n > 0
	return batch
}

func (l *lane) drain() {
	for batch := l.take(); len(batch) > 0; batch = l.take() {
		err := l.with(func(s *session) error {
			if batch[0].writes() {
				return s.write(batch)
			}
			return s.read(batch)
		})
		if err == nil {
			l.window = min(2*l.window, fitting(batch))
			for _, cmd := range batch {
				cmd.finish(l.node, cmd.err)
			}
			continue
		}
		l.window = 1 // the server may have cut the connection because the replies overflowed its buffer
		// Those behind would wait for the same failure, pipeline after pipeline, and overstay their time.
		l.queueMu.Lock()
		batch, l.queue = append(batch, l.queue...), nil
		l.queueMu.Unlock()
		for _, cmd := range batch {
			cmd.finish(l.node, err)
		}
	}
}

// fitting returns how many commands a pipeline can have, if their replies are like those of batch. The size of a
// reply is not known before it comes.
func fitting(batch []*command) int {
	size := 0
	for _, cmd := range batch {
		size += len(cmd.reply)
	}
	return min(maxPipeline, max(1, maxReplyBytes*len(batch)/max(1, size)))
}

// with gives use the lane's connection, once the server has been checked and no earlier write can still reach it.
func (l *lane) with(use func(*session) error) (err error) {
	l.sessionMu.Lock()
	defer l.sessionMu.Unlock()
	if l.session == nil {
		if l.session, err = dial(l.node); err != nil {
			return err
		}
	}
	s := l.session
	if err = s.prepare(); err == nil {
		err = use(s)
	}
	if s.broken || s.astray || s.worthRedialing(err) {
		s.close()
		l.session = nil
	}
	return err
}

func (l *lane) disconnect() {
	l.sessionMu.Lock()
	defer l.sessionMu.Unlock()
	if l.session != nil {
		l.session.close()
		l.session = nil
	}
}
