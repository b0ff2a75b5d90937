//go:build linux && cgo

package samsungkv

/*
#include <stdlib.h>
#include "kvapi.h"
*/
import "C"

import (
	"errors"
	"runtime/cgo"
	"unsafe"
)

const (
	opStore    = C.KV_STORE
	opCreate   = C.KV_CREATE
	opRetrieve = C.KV_RETRIEVE
	opDelete   = C.KV_DELETE

	// lengthUnit divides the length of every buffer that is given to a retrieve.
	lengthUnit = 4
)

// queue runs asynchronous commands on one drive. It admits no more than the library can take, since a full
// library blocks the thread that submits, whereas here only the goroutine waits.
type queue struct {
	api *api
	// inFlight has an element for each command from before it is submitted until it completes. Completion frees
	// the place whether or not anyone is receiving, so no caller can hold up another.
	inFlight chan struct{}
	idle     chan *command
}

// command is reused. The library sees only its C memory, and its handle.
type command struct {
	queue    *queue
	c        *C.kv_command
	capacity int // of c.value.bytes
	// own is where a caller with a single command waits.
	own chan *command

	done    chan<- *command // has room for this command
	index   int             // the caller's name for it
	offered int             // the value's length as submitted, which the library overwrites
	err     error
}

func newQueue(a *api, depth int) *queue {
	return &queue{api: a, inFlight: make(chan struct{}, depth), idle: make(chan *command, 2*depth)}
}

// reserve waits for a place in the queue, and returns a command that must be submitted and then recycled.
func (q *queue) reserve() *command {
	q.inFlight <- struct{}{}
	select {
	case c := <-q.idle:
		return c
	default:
	}
	c := &command{queue: q, c: (*C.kv_command)(C.malloc(C.sizeof_kv_command)), own: make(chan *command, 1)}
	// Fresh C memory is cleared as bytes, lest the collector take its garbage for pointers being overwritten.
	clear(unsafe.Slice((*byte)(unsafe.Pointer(c.c)), C.sizeof_kv_command))
	c.c.handle = C.uintptr_t(cgo.NewHandle(c))
	return c
}

// close frees the commands, all of which must have been recycled.
func (q *queue) close() {
	for len(q.idle) > 0 {
		(<-q.idle).free()
	}
}

func (c *command) recycle() {
	select {
	case c.queue.idle <- c:
	default:
		c.free()
	}
}

func (c *command) free() {
	cgo.Handle(c.c.handle).Delete()
	C.free(c.c.value.bytes)
	C.free(unsafe.Pointer(c.c))
}

// buffer makes the command's value n bytes long, and returns it with undefined contents.
func (c *command) buffer(n int) []byte {
	if n > c.capacity || c.capacity == 0 {
		old := c.c.value.bytes
		c.capacity = max(n, 2*c.capacity, lengthUnit)
		c.c.value.bytes = C.malloc(C.size_t(c.capacity))
		C.free(old)
	}
	c.offered, c.c.value.length = n, C.uint32_t(n)
	return unsafe.Slice((*byte)(c.c.value.bytes), n)
}

// submit sends the command to done when it has completed, or at once if the library refuses it.
func (c *command) submit(op C.kv_operation, key []byte, done chan<- *command) {
	c.c.key.length = C.uint16_t(copy(unsafe.Slice((*byte)(&c.c.key_bytes[0]), C.KV_MAX_KEY), key))
	c.done = done
	if err := shared(func() C.int32_t { return C.kv_submit(&c.queue.api.c, op, c.c) }); err != nil {
		c.complete(err)
	}
}

// run submits the command and waits for it.
func (c *command) run(op C.kv_operation, key []byte) error {
	c.submit(op, key, c.own)
	return (<-c.own).err
}

func (c *command) complete(err error) {
	c.err = err
	<-c.queue.inFlight
	c.done <- c
}

// valueSize is the full size of the value that a retrieve found, whether or not it fitted.
func (c *command) valueSize() int { return int(c.c.value.actual_size) }

// value is what a successful retrieve read. It is valid until the command is recycled.
func (c *command) value() []byte {
	return unsafe.Slice((*byte)(c.c.value.bytes), min(c.valueSize(), c.offered))
}

// overflowed reports whether a retrieve found a value that is longer than its buffer. The result alone does not
// show that: the library gives the same one for a command that the drive does not know.
func (c *command) overflowed() bool {
	return errors.Is(c.err, errBufferSmall) && c.valueSize() > c.offered
}

// samsungkvCompleted runs on the library's one completion thread, so it must not wait or call the library.
//
//export samsungkvCompleted
func samsungkvCompleted(handle C.uintptr_t, code C.int32_t) {
	cgo.Handle(handle).Value().(*command).complete(result(code).err())
}
