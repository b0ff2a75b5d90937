package segstore

import (
	"errors"
	"fmt"
	"runtime/debug"
	"syscall"
	"unsafe"

	"github.com/kvrangedb/kvr/device"
)

// guard runs read, and reports false if the mapping faulted under it, as a bad sector or a shortened file makes it do.
// Any other panic passes through.
func guard(mapping []byte, read func()) bool {
	_, ok := guardAt(mapping, read)
	return ok
}

// guardAt is guard that also gives the offset of the fault.
func guardAt(mapping []byte, read func()) (offset int, ok bool) { return guardChanging(&mapping, read) }

// guardChanging is guardAt for a read that goes from one mapping to another, and keeps *mapping the one that it is in.
func guardChanging(mapping *[]byte, read func()) (offset int, ok bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if ok {
			return
		}
		cause := recover()
		if cause == nil {
			return // the goroutine is exiting
		}
		fault, isFault := cause.(interface{ Addr() uintptr })
		start := uintptr(unsafe.Pointer(unsafe.SliceData(*mapping)))
		if !isFault || fault.Addr()-start >= uintptr(len(*mapping)) {
			panic(cause)
		}
		offset = int(fault.Addr() - start)
	}()
	read()
	return 0, true
}

func (s *Store) damageAt(seg *segment, offset int) error {
	return fmt.Errorf("%w: the record at offset %d of %s", device.ErrCorrupt, offset, s.dir.path(segmentName(seg.number)))
}

// readFailure is a read that the disk refused, which may pass.
type readFailure struct {
	path   string
	offset int
	// asDamage lets callers go around it, as a check or a salvage must. A writer's callers would go further, and
	// delete what they take to be damaged.
	asDamage bool
	givenUp  bool // it is not expected to pass
}

func (e *readFailure) Error() string {
	if e.givenUp {
		return fmt.Sprintf("%v: read %s at offset %d: %v", device.ErrCorrupt, e.path, e.offset, syscall.EIO)
	}
	return fmt.Sprintf("read %s at offset %d: %v (if that lasts, open sim:DIR?salvage to give up what is there)",
		e.path, e.offset, syscall.EIO)
}

func (e *readFailure) Is(target error) bool {
	return target == syscall.EIO || e.asDamage && target == device.ErrCorrupt
}

func isReadFailure(err error) bool {
	_, is := errors.AsType[*readFailure](err)
	return is
}

// explainFault tells why the mapping faulted in a range of seg. Only a file that has become too short is sure to be damaged.
func (s *Store) explainFault(seg *segment, in span) error {
	name := segmentName(seg.number)
	if info, err := s.dir.files.Stat(name); err == nil && info.Size < int64(in.to) {
		return s.damageAt(seg, in.from)
	}
	givenUp := s.isGivenUp(seg, in.from)
	return &readFailure{s.dir.path(name), in.from, givenUp || s.readOnly(), givenUp}
}
