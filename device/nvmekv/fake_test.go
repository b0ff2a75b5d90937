//go:build linux

package nvmekv

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

var le = binary.LittleEndian

// mappedLimit is the longest transfer of scattered pages that the kernel maps without an IOMMU.
const mappedLimit = 126 * 4096

// outcome is what the ioctl returns.
type outcome struct {
	status uintptr
	errno  unix.Errno
	// executed makes an injected failure come after the command has taken effect.
	executed bool
}

// fake is a controller and the kernel in front of it. It shares no constant with the package, and knows a command
// only by its 80 bytes.
type fake struct {
	t testing.TB

	descriptors           []byte
	controller, namespace [4096]byte
	adminFailure          outcome
	// kernelLimit is the longest transfer that the kernel passes on.
	kernelLimit int
	// wraps makes List go on from the first key after the last, and strictDelete makes an absent key an error.
	wraps, strictDelete bool
	// beforeList runs, with mu held, before each List command.
	beforeList func(start string)

	mu       sync.Mutex
	pairs    map[string][]byte
	used     int
	writes   uint32 // each write reshuffles the listing
	failures []outcome
	admin    []passthru
	io       []passthru
}

func newFake(t testing.TB) *fake {
	f := &fake{t: t, kernelLimit: mappedLimit, pairs: map[string][]byte{}}
	f.descriptors = []byte{1, 8, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 4, 1, 0, 0, 1}
	copy(f.controller[4:], "serial 1")
	f.controller[77] = 5 // 128 KiB
	f.controller[525] = 1
	le.PutUint64(f.namespace[0:], 1<<30)
	le.PutUint16(f.namespace[72:], 16)
	le.PutUint32(f.namespace[76:], 2<<20)
	return f
}

// open opens the fake through a file of its own, which stands for one node of the drive.
func (f *fake) open(mode device.Mode) (device.Device, error) {
	path := filepath.Join(f.t.TempDir(), "node")
	must(f.t, os.WriteFile(path, nil, 0o600))
	dev, err := openNode(path, mode, f.ioctl)
	if err == nil {
		f.t.Cleanup(func() { dev.Close() })
	}
	return dev, err
}

func (f *fake) mustOpen() device.Device {
	f.t.Helper()
	dev, err := f.open(device.OpenOrCreate)
	must(f.t, err)
	return dev
}

// fail sets the outcomes of the next I/O commands, and forgets the earlier ones.
func (f *fake) fail(failures ...outcome) { f.failures, f.io = failures, nil }

// longestTransfer is that of the I/O commands since the last call of fail.
func (f *fake) longestTransfer() int {
	longest := 0
	for _, c := range f.io {
		longest = max(longest, int(le.Uint32(c[36:])))
	}
	return longest
}

func (f *fake) ioctl(_, request uintptr, arg *passthru, data []byte) (uintptr, unix.Errno) {
	const nsid = 7
	if request == 0x4E40 {
		return nsid, 0
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	address := uint64(0)
	if len(data) > 0 {
		address = uint64(uintptr(unsafe.Pointer(&data[0])))
	}
	if le.Uint64(arg[24:]) != address || int(le.Uint32(arg[36:])) != len(data) {
		f.t.Errorf("the command %x does not describe its buffer", arg)
		return 0, unix.EFAULT
	}
	if mdts := f.controller[77]; arg[1] != 0 || mdts != 0 && len(data) > 4096<<min(mdts, 16) || len(data) > f.kernelLimit {
		return 0, unix.EINVAL
	}
	switch {
	case request == 0xC0504E47:
		f.admin = append(f.admin, *arg)
		if f.adminFailure != (outcome{}) {
			return f.adminFailure.status, f.adminFailure.errno
		}
		return f.identify(arg, data), 0
	case request != 0xC0504E48:
		return 0, unix.ENOTTY
	case le.Uint32(arg[4:]) != nsid:
		return 0, unix.EINVAL
	}
	f.io = append(f.io, *arg)
	if len(f.failures) == 0 {
		return f.execute(arg, data), 0
	}
	failure := f.failures[0]
	if f.failures = f.failures[1:]; failure.executed {
		f.execute(arg, data)
	}
	return failure.status, failure.errno
}

func (f *fake) identify(arg *passthru, data []byte) uintptr {
	switch cns, csi := le.Uint32(arg[40:]), arg[47]; {
	case arg[0] != 0x06 || len(data) != 4096:
		return 0x4001
	case cns == 1:
		copy(data, f.controller[:])
	case cns == 3:
		copy(data, f.descriptors)
	case cns == 5 && csi == 1:
		copy(data, f.namespace[:])
		le.PutUint64(data[16:], uint64(f.used))
	default:
		return 0x4002
	}
	return 0
}

func (f *fake) execute(arg *passthru, data []byte) uintptr {
	opcode, keyLen := arg[0], int(arg[44])
	keyField := slices.Concat(arg[8:16], arg[56:64])
	if keyLen > 16 || int(le.Uint32(arg[40:])) != len(data) || len(bytes.TrimRight(keyField, "\x00")) > keyLen {
		return 0x4002
	}
	if keyLen == 0 && opcode != 0x00 && opcode != 0x06 {
		return 0x4086
	}
	key := string(keyField[:keyLen])
	value, present := f.pairs[key]
	switch opcode {
	case 0x00:
	case 0x01:
		if present && arg[45]&2 != 0 {
			return 0x4089
		}
		if uint64(f.used+len(data)-len(value)) > le.Uint64(f.namespace[:]) {
			return 0x4081
		}
		f.pairs[key], f.used, f.writes = bytes.Clone(data), f.used+len(data)-len(value), f.writes+1
	case 0x02:
		if !present {
			return 0x4087
		}
		clear(data[copy(data, value):]) // as when the kernel copies a whole buffer back
		le.PutUint64(arg[72:], 0xDEAD<<32|uint64(len(value)))
	case 0x06:
		f.list(key, data)
	case 0x10:
		if !present && f.strictDelete {
			return 0x4087
		}
		delete(f.pairs, key)
		f.used, f.writes = f.used-len(value), f.writes+1
	case 0x14:
		if !present {
			return 0x87
		}
	default:
		return 0x4001
	}
	return 0
}

func (f *fake) list(start string, page []byte) {
	if f.beforeList != nil {
		f.beforeList(start)
	}
	order := map[string]int{}
	for key := range f.pairs {
		order[key] = int(crc32.ChecksumIEEE([]byte(key)) * (2*f.writes*0x9E3779B1 + 1))
	}
	keys := slices.Sorted(maps.Keys(f.pairs))
	slices.SortStableFunc(keys, func(a, b string) int { return order[a] - order[b] })
	at := slices.Index(keys, start)
	if start == "" {
		at = 0
	} else if at < 0 {
		at = len(keys) / 2
	}
	if f.wraps {
		keys = slices.Concat(keys[at:], keys[:at])
	} else {
		keys = keys[at:]
	}
	count, offset := uint32(0), 4
	for _, key := range keys {
		size := (2 + len(key) + 3) &^ 3
		if offset+size > len(page) {
			break
		}
		le.PutUint16(page[offset:], uint16(len(key)))
		copy(page[offset+2:], key)
		count, offset = count+1, offset+size
	}
	le.PutUint32(page, count)
}

// useOwnLockDir keeps the test's claims apart from all others.
func useOwnLockDir(t *testing.T) {
	before := drive.LockDir
	drive.LockDir = t.TempDir()
	t.Cleanup(func() { drive.LockDir = before })
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
