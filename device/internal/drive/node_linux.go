package drive

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
)

// LockDir holds one empty file for each drive that was ever claimed. Only tests change it.
var LockDir = "/run/lock"

// The byte of a file that each kind of lock covers.
const (
	claimByte = iota
	listingByte
)

// Node locks a drive against other openers, in this process or another.
//
// A lock is held on two files: the device node, and a file in LockDir named after the drive itself, which covers
// the drive's other nodes. They are open file description locks, which end with their process however it ends.
// Unlike flock they do not collide with udev, which locks a block node whenever it probes it.
type Node struct {
	// Path is the device node.
	Path string
	// Identity is the same for all nodes of a drive, and differs between drives.
	Identity string
}

// Claim is a [Locker].
func (n Node) Claim(access device.Access) (unlock func(), err error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: claimByte, Len: 1}
	if access == device.ReadOnly {
		lock.Type = unix.F_RDLCK
	}
	return n.lock(unix.F_OFD_SETLK, lock)
}

// AwaitListing waits until nobody else lists the drive, and keeps it so. It is independent of claims.
func (n Node) AwaitListing() (unlock func(), err error) {
	return n.lock(unix.F_OFD_SETLKW, unix.Flock_t{Type: unix.F_WRLCK, Start: listingByte, Len: 1})
}

func (n Node) lock(command int, lock unix.Flock_t) (func(), error) {
	flag := os.O_RDWR
	if lock.Type == unix.F_RDLCK {
		flag = os.O_RDONLY
	}
	node, err := os.OpenFile(n.Path, flag, 0)
	if err != nil {
		return nil, fmt.Errorf("lock the drive: %w", err)
	}
	files := []*os.File{node}
	// Where LockDir is missing or read-only, as in many containers, the node's lock stands alone.
	if named, err := n.openLockFile(flag); err == nil {
		files = append(files, named)
	} else if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, unix.EROFS) {
		node.Close()
		return nil, fmt.Errorf("lock the drive: %w", err)
	}
	unlock := func() {
		for _, file := range files {
			// Closing is not enough while a child that was just forked has a copy of the descriptor.
			_ = setLock(file, unix.F_OFD_SETLK, unix.Flock_t{Type: unix.F_UNLCK})
			file.Close()
		}
	}
	for _, file := range files {
		if err := setLock(file, command, lock); err != nil {
			unlock()
			if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
				return nil, fmt.Errorf("%w: the drive at %s is claimed by another opener", device.ErrLocked, n.Path)
			}
			return nil, fmt.Errorf("lock %s: %w", file.Name(), err)
		}
	}
	return unlock, nil
}

func (n Node) openLockFile(flag int) (*os.File, error) {
	sum := sha256.Sum256([]byte(n.Identity))
	path := filepath.Join(LockDir, fmt.Sprintf("kvrangedb-%x.lock", sum[:12]))
	// In a sticky directory, O_CREAT without O_EXCL is refused on another user's file.
	file, err := os.OpenFile(path, flag|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return os.OpenFile(path, flag|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	}
	// The drive's next user may be another one, whatever the umask says.
	if err := file.Chmod(0o666); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

func setLock(file *os.File, command int, lock unix.Flock_t) error {
	for {
		if err := unix.FcntlFlock(file.Fd(), command, &lock); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// ExplainOpen adds what to do to an error from opening a device node.
func ExplainOpen(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: %w (check the name, and that the drive's driver is loaded)", device.ErrNoStore, err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w (run as root, or with access to the node and CAP_SYS_ADMIN)", err)
	}
	return err
}
