//go:build linux

package nvmekv

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
	"github.com/kvrangedb/kvr/device/internal/meter"
)

// firstReadSize is the buffer of a first attempt to retrieve. The kernel pins every page that is offered.
const firstReadSize = 32 << 10

// namespace is an open Key Value namespace. It exists only after a successful probe, and only it sends I/O.
type namespace struct {
	traits
	port     port
	file     *os.File
	readOnly bool
	gate     drive.Gate
	claims   drive.Claims
	meter    meter.Meter
	buffers  sync.Pool // of *[]byte, each of listSize bytes or more

	// still is held for reading by stores and deletes, and for writing by a listing.
	still sync.RWMutex

	flushMu sync.Mutex
	// lost is set once a flush has failed in a way that may have dropped cached writes.
	lost error
}

func openNode(path string, mode device.Mode, ioctl ioctlFunc) (device.Device, error) {
	n := &namespace{readOnly: mode.ReadOnly()}
	flag := os.O_RDWR
	if n.readOnly {
		flag = os.O_RDONLY
	}
	var err error
	if n.file, err = os.OpenFile(path, flag, 0); err != nil {
		return nil, drive.ExplainOpen(err)
	}
	n.port = port{ioctl: ioctl, fd: n.file.Fd(), inFlight: make(chan struct{}, queueDepth)}
	if n.traits, err = n.port.probe(); err != nil {
		n.file.Close()
		return nil, err
	}
	n.buffers.New = func() any { return new(make([]byte, n.listSize)) }
	return n, nil
}

func (n *namespace) Store(key, value []byte) error { return n.store(key, value, 0) }

func (n *namespace) Create(key, value []byte) error { return n.store(key, value, onlyIfAbsent) }

func (n *namespace) store(key, value []byte, options uint32) error {
	n.meter.Writes.Add(1)
	c := keyCommand(opStore, key, value)
	c.cdw11 |= options
	err := n.change(c)
	if err == nil {
		n.meter.BytesWritten.Add(uint64(len(key) + len(value)))
	}
	return err
}

func (n *namespace) Delete(key []byte) error {
	n.meter.Deletes.Add(1)
	// A feature of the drive decides whether deleting an absent key is an error.
	if err := n.change(keyCommand(opDelete, key, nil)); !errors.Is(err, device.ErrNotFound) {
		return err
	}
	return nil
}

func (n *namespace) change(c command) error {
	if err := n.gate.EnterWrite(n.readOnly, n.limits.Check(len(c.key), len(c.data))); err != nil {
		return err
	}
	defer n.gate.Leave()
	n.still.RLock()
	defer n.still.RUnlock()
	_, err := n.port.send(requestIO, c)
	return err
}

// Retrieve reads into a buffer of its own, since the kernel may write to all of one, and append does not.
func (n *namespace) Retrieve(key, buf []byte) ([]byte, error) {
	n.meter.Reads.Add(1)
	if err := n.gate.EnterRead(n.limits.Check(len(key), 0)); err != nil {
		return buf, err
	}
	defer n.gate.Leave()
	scratch := n.buffers.Get().(*[]byte)
	defer n.buffers.Put(scratch)
	longest := max(n.limits.MaxValue, n.limits.OversizeValue)
	// A short buffer succeeds with the value's start. Sizes only grow, so this ends even if the value does too.
	for offered := min(firstReadSize, longest); ; {
		if offered > len(*scratch) {
			*scratch = make([]byte, longest)
		}
		size, err := n.port.send(requestIO, keyCommand(opRetrieve, key, (*scratch)[:offered]))
		switch {
		case err != nil:
			return buf, err
		case size <= uint32(offered):
			n.meter.BytesRead.Add(uint64(size))
			return append(buf, (*scratch)[:size]...), nil
		case size > uint32(longest):
			return buf, fmt.Errorf("%w: the stored value has %d bytes, and one transfer carries up to %d",
				device.ErrValueSize, size, longest)
		}
		offered = min(roundUp(int(size), pageSize), longest)
	}
}

func (n *namespace) Exist(key []byte) (bool, error) {
	n.meter.Reads.Add(1)
	if err := n.gate.EnterRead(n.limits.Check(len(key), 0)); err != nil {
		return false, err
	}
	defer n.gate.Leave()
	return n.exist(key)
}

func (n *namespace) exist(key []byte) (bool, error) {
	_, err := n.port.send(requestIO, keyCommand(opExist, key, nil))
	if errors.Is(err, device.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

func (n *namespace) Flush() error {
	n.meter.Flushes.Add(1)
	if err := n.gate.Enter(); err != nil {
		return err
	}
	defer n.gate.Leave()
	return n.flush()
}

// flush runs one at a time, so that none can succeed on a cache that a failing one has just emptied.
func (n *namespace) flush() error {
	if n.readOnly || !n.volatileCache {
		return nil
	}
	n.flushMu.Lock()
	defer n.flushMu.Unlock()
	if n.lost != nil {
		return n.lost
	}
	_, err := n.port.send(requestIO, command{opcode: opFlush})
	if err != nil && !notStarted(err) {
		n.lost = fmt.Errorf("a flush failed, so the drive may have lost writes; reopen it: %w", err)
		return n.lost
	}
	return err
}

func (n *namespace) Claim(access device.Access) (func(), error) {
	if err := n.gate.EnterWrite(n.readOnly && access != device.ReadOnly, nil); err != nil {
		return nil, err
	}
	defer n.gate.Leave()
	return n.claims.Take(drive.Node{Path: n.file.Name(), Identity: n.identity}.Claim, access)
}

func (n *namespace) Limits() device.Limits { return n.limits }

func (n *namespace) Usage() (device.Usage, error) {
	if err := n.gate.Enter(); err != nil {
		return device.Usage{}, err
	}
	defer n.gate.Leave()
	data, err := n.port.identify(cnsNamespace)
	if err != nil {
		return device.Usage{}, err
	}
	return data.usage()
}

func (n *namespace) Counters() device.Counters { return n.meter.Counters() }

func (n *namespace) Close() error {
	if err := n.gate.Shut(); err != nil {
		return err
	}
	defer n.claims.ReleaseAll()
	return errors.Join(n.flush(), n.file.Close())
}
