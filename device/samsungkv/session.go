//go:build linux && cgo

package samsungkv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

const (
	emulatorPrefix = "/dev/kvemul"
	spaceName      = "kvrangedb"
	maxPath        = 255
	// minCharge is the size to which the drive pads a small value.
	minCharge = 1024
	// driveReadSize is the buffer of a first attempt to retrieve. The kernel pins every page that is offered.
	driveReadSize = 32 << 10

	driverRemedy = "check that it is a Samsung KV SSD, that Samsung's nvme module is loaded, and that the process " +
		"has CAP_SYS_ADMIN"
	fullRemedy = "Samsung's library stores a record to open a drive, even for reading; delete some pairs with a " +
		"program that still has the drive open, or that sends its commands without the library"
)

// session is the library's hold on a drive. The library opens a path only once, so all openers share one.
type session struct {
	path     string
	api      *api
	queue    *queue
	limits   device.Limits
	capacity int64
	claim    drive.Locker
	// readSize is the buffer of a first attempt to retrieve, and existSize that of an existence check.
	readSize, existSize int

	// listing admits one listing at a time in this process, and awaitListing among processes.
	listing      sync.Mutex
	awaitListing func() (unlock func(), err error)

	openers int // guarded by sessionsMu
}

var (
	sessionsMu sync.Mutex
	sessions   = map[string]*session{}
	// stuck holds the paths that the library keeps open for good, after errStuck.
	stuck = map[string]bool{}
)

// join returns the session of path, which the caller must leave.
func join(path string, mode device.Mode) (*session, error) {
	if path == "" || len(path) > maxPath || strings.ContainsRune(path, 0) {
		return nil, fmt.Errorf("%w: name a drive's node, as in samsung:/dev/nvme0n1", device.ErrLocation)
	}
	if !strings.HasPrefix(path, emulatorPrefix) {
		// The node is opened again for each lock, by when the working directory may be another.
		var err error
		if path, err = filepath.Abs(path); err != nil {
			return nil, err
		}
	}
	sessionsMu.Lock()
	defer sessionsMu.Unlock()
	if stuck[path] {
		return nil, errStuck
	}
	s := sessions[path]
	if s == nil {
		s = &session{path: path}
		if err := s.start(mode); err != nil {
			if errors.Is(err, errStuck) {
				stuck[path] = true
			}
			return nil, err
		}
		sessions[path] = s
	}
	s.openers++
	return s, nil
}

// leave must follow the completion of the caller's commands.
func (s *session) leave() error {
	sessionsMu.Lock()
	defer sessionsMu.Unlock()
	if s.openers--; s.openers > 0 {
		return nil
	}
	delete(sessions, s.path)
	defer s.queue.close()
	return s.api.close()
}

func (s *session) start(mode device.Mode) (err error) {
	if s.api, err = loadAPI(); err != nil {
		return err
	}
	prepare := s.prepareDrive
	if s.api.isEmulator() {
		prepare = s.prepareEmulator
	}
	if err := prepare(); err != nil {
		return err
	}
	if err := s.api.open(s.path); err != nil {
		return s.explain("open the device", err)
	}
	if s.limits, s.capacity, err = s.api.describe(); err != nil {
		err = s.explain("read the device's limits", err)
	} else {
		err = s.openSpace(mode)
	}
	if errors.Is(err, errStuck) {
		return err
	}
	if err != nil {
		return errors.Join(err, s.api.close())
	}
	s.limits.MinCharge, s.limits.QueueDepth, s.limits.UsageUnreliable = minCharge, queueDepth(), true
	s.queue = newQueue(s.api, s.limits.QueueDepth)
	// To the emulator a large buffer costs nothing, and it complains on standard error of one that is too small.
	s.readSize, s.existSize = s.limits.MaxValue, s.limits.MaxValue
	if !s.api.isEmulator() {
		s.readSize, s.existSize = min(s.readSize, driveReadSize), lengthUnit
	}
	return nil
}

func (s *session) explain(step string, err error) error {
	if errors.Is(err, device.ErrNoSpace) {
		return fmt.Errorf("%s: %w: %s", step, err, fullRemedy)
	}
	if s.api.isEmulator() || errors.Is(err, errStuck) {
		return fmt.Errorf("%s: %w", step, err)
	}
	return fmt.Errorf("%s: %w: %s", step, err, driverRemedy)
}

func (s *session) prepareEmulator() error {
	// The emulator accepts any path, and data meant for a drive would be gone when the process ends.
	if !strings.HasPrefix(s.path, emulatorPrefix) {
		return fmt.Errorf("%w: the library is the emulator's build, which keeps nothing: open samsung:%s, or set "+
			"KVSSD_LIBRARY to the build for the kernel driver", device.ErrLocation, emulatorPrefix)
	}
	s.claim = drive.ProcessLocker(s.path)
	s.awaitListing = func() (func(), error) { return func() {}, nil }
	return checkEmulatorConfig()
}

func (s *session) prepareDrive() error {
	if strings.HasPrefix(s.path, emulatorPrefix) {
		return fmt.Errorf("%w: the library is not the emulator's build: set KVSSD_LIBRARY to that", device.ErrLocation)
	}
	// The library opens the node for writing in any case, and does not say why that failed.
	file, err := os.OpenFile(s.path, os.O_RDWR, 0)
	if err != nil {
		return drive.ExplainOpen(err)
	}
	defer file.Close()
	identity, err := identify(file)
	if err != nil {
		return err
	}
	node := drive.Node{Path: s.path, Identity: identity}
	s.claim, s.awaitListing = node.Claim, node.AwaitListing
	return checkDescriptors(file)
}

// identify returns the same name for every node of a drive.
func identify(node *os.File) (string, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(node.Fd()), &stat); err != nil {
		return "", err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return fmt.Sprintf("file %d %d", stat.Dev, stat.Ino), nil
	}
	number := fmt.Sprintf("%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev))
	if wwid, err := os.ReadFile("/sys/dev/block/" + number + "/wwid"); err == nil {
		return "wwid " + string(wwid), nil
	}
	return "block " + number, nil
}

// checkDescriptors makes sure that the library's next few descriptors will be ones that select can wait on.
func checkDescriptors(file *os.File) error {
	const needed, selectLimit = 3, 1024
	for range needed {
		fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if fd >= selectLimit {
			return fmt.Errorf("the library cannot use descriptors past %d: open the drive before so many other files",
				selectLimit-1)
		}
	}
	return nil
}

// openSpace opens the drive's one key space. If other software made it, the keys share it: a second is not possible.
func (s *session) openSpace(mode device.Mode) error {
	name, err := s.api.findSpace()
	if err != nil {
		return s.explain("look for a key space", err)
	}
	if name == "" {
		if mode != device.OpenOrCreate {
			return fmt.Errorf("%w: the drive has no key space", device.ErrNoStore)
		}
		name = spaceName
		if err := s.api.createSpace(name); err != nil {
			// Another process may have been first.
			if name, _ = s.api.findSpace(); name == "" {
				return s.explain("create a key space", err)
			}
		}
	}
	if err := s.api.openSpace(name); err != nil {
		return s.explain(fmt.Sprintf("open the key space %q", name), err)
	}
	return nil
}
