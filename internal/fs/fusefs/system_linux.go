package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

const containerAdvice = "in a container, add --device /dev/fuse --cap-add SYS_ADMIN"

var allowsOthers = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

// CheckSystem returns an error that says what to install or change if this process cannot mount.
func CheckSystem(allowOther bool) error {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("this user may not open /dev/fuse: have root run \"chmod 666 /dev/fuse\"; %s", containerAdvice)
	case err != nil:
		return fmt.Errorf("FUSE is not available (%w): install the fuse3 package and run \"modprobe fuse\"; %s", err, containerAdvice)
	}
	device.Close()
	if isRoot() {
		return nil
	}
	if _, err := fusermount(); err != nil {
		return err
	}
	if conf, err := os.ReadFile("/etc/fuse.conf"); allowOther && !errors.Is(err, fs.ErrPermission) && !allowsOthers.Match(conf) {
		return errors.New("allow_other needs root, or the line \"user_allow_other\" in /etc/fuse.conf")
	}
	return nil
}

// fusermount finds the helper where go-fuse will look for it.
func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and only root can mount without it: install the fuse3 package")
}

func explainMountError(dir string, err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("this process may not mount on %q: it needs CAP_SYS_ADMIN; %s", dir, containerAdvice)
	}
	if strings.HasPrefix(err.Error(), "fusermount exited") { // it has said why on standard error
		return fmt.Errorf("cannot mount on %q: fusermount3 refused", dir)
	}
	return fmt.Errorf("cannot mount on %q: %s", dir, strings.TrimSpace(err.Error()))
}

func detach(dir string) error {
	err := unix.Unmount(dir, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	if err != nil && !isRoot() {
		var helper string
		if helper, err = fusermount(); err == nil {
			var output []byte
			if output, err = exec.Command(helper, "-u", "-z", "--", dir).CombinedOutput(); err != nil {
				err = fmt.Errorf("%w: %s", err, bytes.TrimSpace(output))
			}
		}
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %q: %w", dir, err)
	}
	return nil
}

// ClearMountPoint detaches from dir any TableFS whose server has died. It fails if another FUSE mount is there.
func ClearMountPoint(dir string) error {
	for {
		entry, err := mounttab.At(dir)
		if errors.Is(err, mounttab.ErrNotMounted) || err == nil && !entry.IsFUSE() {
			return nil
		}
		if err != nil {
			return err
		}
		if !entry.IsTableFS() || !entry.IsDead() {
			return fmt.Errorf("%q is busy: %q is mounted there; unmount it with \"fusermount3 -u\", or choose another directory", dir, entry.Source)
		}
		if err := detach(dir); err != nil {
			return err
		}
	}
}
