//go:build linux && cgo

package samsungkv

/*
#cgo LDFLAGS: -ldl
#include <stdlib.h>
#include "kvapi.h"
*/
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"
	"unsafe"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

// apiMu is held for writing to open or close, and for reading around every other call of the library. Opening and
// closing edit lists, common to all devices, that the other calls read without a lock.
var apiMu sync.RWMutex

// api is the library's synchronous calls on one drive. What it passes from Go memory holds no Go pointer, and is
// not kept past the call.
type api struct {
	c C.kv_drive
}

func loadAPI() (*api, error) {
	path := cmp.Or(os.Getenv("KVSSD_LIBRARY"), "libkvapi.so")
	const remedy = "build version 1.6 of OpenMPDK/KVSSD and set KVSSD_LIBRARY to the path of its libkvapi.so"
	var a api
	var reason [C.KV_REASON_SIZE]C.char
	switch C.kv_load(cString(path), &a.c.api, &reason[0]) {
	case C.KV_UNLOADABLE:
		return nil, fmt.Errorf("cannot load Samsung's KV library (%s): %s", C.GoString(&reason[0]), remedy)
	case C.KV_OLD_API:
		return nil, fmt.Errorf("%s has the older KV API 1.2: %s", path, remedy)
	case C.KV_OTHER_LIBRARY:
		return nil, fmt.Errorf("%s lacks the function %s: %s", path, C.GoString(&reason[0]), remedy)
	}
	return &a, nil
}

func cString(s string) *C.char { return (*C.char)(unsafe.Pointer(&append([]byte(s), 0)[0])) }

func (a *api) isEmulator() bool { return bool(a.c.api.emulator) }

func exclusive(call func() C.int32_t) error {
	apiMu.Lock()
	defer apiMu.Unlock()
	return result(call()).err()
}

func shared(call func() C.int32_t) error {
	apiMu.RLock()
	defer apiMu.RUnlock()
	return result(call()).err()
}

func (a *api) open(path string) error {
	return exclusive(func() C.int32_t { return C.kv_open(&a.c, cString(path)) })
}

// close must not be called with a command in flight.
func (a *api) close() error {
	err := exclusive(func() C.int32_t { return C.kv_close_space(&a.c) })
	if errors.Is(err, device.ErrNoSpace) {
		err = nil // the drive had no room to note that the key space is closed, which no opener asks
	}
	return errors.Join(err, exclusive(func() C.int32_t { return C.kv_close(&a.c) }))
}

// describe returns the limits that the library states, and the capacity.
func (a *api) describe() (device.Limits, int64, error) {
	var info C.kv_info
	var minKey C.uint32_t
	err := shared(func() C.int32_t { return C.kv_describe(&a.c, &info, &minKey) })
	return device.Limits{
		MinKey:       int(minKey),
		MaxKey:       int(min(info.max_key, C.KV_MAX_KEY)),
		MaxValue:     int(info.max_value) &^ (lengthUnit - 1),
		OptimalValue: int(info.optimal_value),
	}, drive.Capacity(uint64(info.capacity)), err
}

// utilization returns the share of the capacity that is in use, from 0 to 1.
func (a *api) utilization() (float64, error) {
	const full = 10000
	var share C.uint32_t
	err := shared(func() C.int32_t { return C.kv_utilization(&a.c, &share) })
	return float64(min(share, full)) / full, err
}

// findSpace returns the name of the drive's only key space, or "" if it has none.
func (a *api) findSpace() (string, error) {
	var name [C.KV_NAME_SIZE]C.char
	err := shared(func() C.int32_t { return C.kv_find_space(&a.c, &name[0]) })
	return C.GoString(&name[0]), err
}

func (a *api) createSpace(name string) error {
	return exclusive(func() C.int32_t { return C.kv_create_space(&a.c, cString(name)) })
}

// openTimeout bounds the opening of a key space, in which the library waits for an Exist that may never complete.
var openTimeout = 30 * time.Second

var errStuck = fmt.Errorf("the library did not return, as when the kernel refuses its Exist command; "+
	"only another process can try this drive again: %w", os.ErrDeadlineExceeded)

// openSpace returns errStuck if it leaves a thread inside the library. The drive must then not be closed.
func (a *api) openSpace(name string) error {
	apiMu.Lock()
	defer apiMu.Unlock()
	opened := make(chan result, 1)
	go func() { opened <- result(C.kv_open_space(&a.c, cString(name))) }()
	select {
	case r := <-opened:
		return r.err()
	case <-time.After(openTimeout):
		return errStuck
	}
}

// openIterator also returns a handle with errIteratorOpen: the one that has this filter already.
func (a *api) openIterator(f filter) (uint8, error) {
	var iterator C.uint8_t
	mask, pattern := (*C.uint8_t)(&f.mask[0]), (*C.uint8_t)(&f.pattern[0])
	err := shared(func() C.int32_t { return C.kv_open_iterator(&a.c, mask, pattern, &iterator) })
	return uint8(iterator), err
}

type batchBuffer [C.KV_BATCH_SIZE]byte

// next reads an iterator's next batch of count records into buf.
func (a *api) next(iterator uint8, buf *batchBuffer) (records []byte, count uint32, end bool, err error) {
	var batch C.kv_batch
	err = shared(func() C.int32_t { return C.kv_next(&a.c, C.uint8_t(iterator), (*C.uint8_t)(&buf[0]), &batch) })
	return buf[:min(batch.size, C.KV_BATCH_SIZE)], uint32(batch.count), bool(batch.end), err
}

// closeIterator returns no error, because the library reports an iterator that is gone already (the drive's status
// 0x390) just as it does a failure. One that stays open is a leftover, which a later listing closes if it must.
func (a *api) closeIterator(iterator uint8) {
	_ = shared(func() C.int32_t { return C.kv_close_iterator(&a.c, C.uint8_t(iterator)) })
}
