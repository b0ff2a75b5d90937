package study

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// MountOf returns the mount that holds dir.
func MountOf(dir string) (mounttab.Entry, error) {
	for dir = mounttab.RealPath(dir); ; dir = filepath.Dir(dir) {
		if mount, err := mounttab.At(dir); err == nil || dir == filepath.Dir(dir) {
			return mount, err
		}
	}
}

// syncTree makes the changes under dir durable. FUSE passes on the sync of a directory, and not that of a file system.
func syncTree(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	err = f.Sync()
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // some file systems cannot sync a directory
	}
	return errors.Join(err, unix.Syncfs(int(f.Fd())), f.Close())
}

// withDeviceReads makes a listing report its device reads for each directory, if the tree is on a TableFS mount.
// It calls prepare first.
func (p *posixTree) withDeviceReads(listing phase, prepare func() error) phase {
	var mount mounttab.Entry
	var before int64
	listing.before = func() (err error) {
		if err := prepare(); err != nil {
			return err
		}
		if mount, err = MountOf(p.root); err == nil && mount.IsTableFS() {
			before, err = p.deviceReads(mount.Dir)
		}
		return err
	}
	work := listing.work
	listing.work = func(s *results.Sample) error {
		if err := work(s); err != nil || !mount.IsTableFS() {
			return err
		}
		p.stopClock()
		after, err := p.deviceReads(mount.Dir)
		s.Extra[results.ReadsPerDirectory] = float64(after-before) / float64(len(p.tree.Dirs))
		return err
	}
	return listing
}

// deviceReads asks a TableFS mount for its count, by the checkout's kvrangedb command or else the installed one.
func (p *posixTree) deviceReads(mountPoint string) (int64, error) {
	program := filepath.Join(p.Programs, "kvrangedb")
	err := build(p.ctx, program, "./cmd/kvrangedb")
	if errors.Is(err, ErrSkipped) {
		program, err = exec.LookPath("kvrangedb")
	}
	if err != nil {
		return 0, fmt.Errorf("the device reads of %s come from the kvrangedb command: %w", mountPoint, err)
	}
	var out bytes.Buffer
	if err := p.execute("", &out, program, "stats", "--json", mountPoint); err != nil {
		return 0, err
	}
	var stats struct{ Device struct{ Reads *int64 } }
	if err := json.Unmarshal(out.Bytes(), &stats); err != nil || stats.Device.Reads == nil {
		return 0, errors.Join(fmt.Errorf("kvrangedb stats gave no device reads for %s", mountPoint), err)
	}
	return *stats.Device.Reads, nil
}
