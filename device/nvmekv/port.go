//go:build linux

package nvmekv

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
)

const (
	// queueDepth bounds the commands in flight, each of which holds a thread inside the kernel.
	queueDepth = 64
	// A command is repeated at most maxRetries times, after pauses that double from firstPause.
	maxRetries = 8
	firstPause = 5 * time.Millisecond
)

// port sends commands to one namespace.
type port struct {
	ioctl    ioctlFunc
	fd       uintptr
	nsid     uint32
	inFlight chan struct{}
	// retryDelays holds the pauses that the controller asks for, by status.delayIndex.
	retryDelays [4]time.Duration
}

// send runs a command, again if its status allows, and returns dword 0 of its completion.
func (p *port) send(request uintptr, c command) (uint32, error) {
	p.inFlight <- struct{}{}
	defer func() { <-p.inFlight }()
	var doubt error // from an attempt that may have changed something
	var paused time.Duration
	for retries := 0; ; retries++ {
		result, err := p.exchange(request, &c)
		if err == nil {
			return result, nil
		}
		pause := firstPause << retries
		retry := notStarted(err)
		if s, ok := errors.AsType[status](err); ok {
			retry, pause = s.mayRetry(), max(pause, p.retryDelays[s.delayIndex()])
		}
		if request == requestIO && c.opcode == opFlush && !notStarted(err) {
			retry = false // a second flush would succeed on a cache whose contents the first had dropped
		}
		if paused += pause; !retry || retries == maxRetries || paused > commandTimeout {
			if doubt != nil {
				// "Exists" and "full" promise that nothing changed, which an earlier attempt may have made untrue.
				return 0, doubt
			}
			return 0, explain(err, len(c.data))
		}
		if request == requestIO && c.opcode == opStore && !notStarted(err) {
			doubt = err
		}
		time.Sleep(pause)
	}
}

// notStarted reports whether err is a passing refusal, after which all is as it was.
func notStarted(err error) bool {
	if s, ok := errors.AsType[status](err); ok {
		return s.meaning().notStarted
	}
	return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOMEM)
}

// explain adds the likely cause to the failure of a command that was to transfer so many bytes.
func explain(err error, transfer int) error {
	errno, ok := errors.AsType[unix.Errno](err)
	switch {
	case !ok:
		return err
	case errno == unix.EINTR:
		// The wait for a command ignores signals. This is how the kernel reports one that it cancelled.
		return fmt.Errorf("the drive did not answer within %v, or was reset: %w", commandTimeout, os.ErrDeadlineExceeded)
	case errno == unix.EINVAL && transfer > safeTransfer:
		return fmt.Errorf("%w: the kernel refuses a transfer of %d bytes (%w), as it does past %d behind an IOMMU; "+
			"iommu=pt lifts that limit, and a backup of the store has no record so long",
			device.ErrValueSize, transfer, err, safeTransfer)
	case errno == unix.EACCES || errno == unix.EPERM:
		return fmt.Errorf("NVMe passthrough: %w (run as root, or with CAP_SYS_ADMIN)", err)
	}
	return fmt.Errorf("NVMe passthrough: %w", err)
}
