package vfs

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const privateMode fs.FileMode = 0o600

const (
	rootUser = 0
	sameID   = -1 // for Chown
)

// handOver gives a new file the owner, group and permissions of the model, so that a run by root or by a member of
// the group locks nobody out. The directory's owner counts if there is no model, or if that is root's.
func (d *osDir) handOver(f *os.File, model string) error {
	dirInfo, dirErr := d.file.Stat()
	ownInfo, ownErr := f.Stat()
	modelInfo, modelErr := d.root.Lstat(model)
	if errors.Is(modelErr, fs.ErrNotExist) {
		modelInfo, modelErr = nil, nil
	}
	if err := cmp.Or(dirErr, ownErr, modelErr); err != nil {
		return err
	}
	own, want := statOf(ownInfo), statOf(dirInfo)
	if modelInfo != nil {
		if st := statOf(modelInfo); st.Uid != rootUser || want.Uid == rootUser {
			want = st
		}
		if mode := modelInfo.Mode().Perm()&0o666 | privateMode; mode != ownInfo.Mode().Perm() {
			if err := f.Chmod(mode); err != nil && !notOursToSet(err) {
				return err
			}
		}
	}
	if own.Uid == want.Uid && own.Gid == want.Gid {
		return nil
	}
	err := f.Chown(int(want.Uid), int(want.Gid))
	if notOursToSet(err) {
		err = f.Chown(sameID, int(want.Gid)) // only root gives files away
	}
	if notOursToSet(err) {
		return nil
	}
	return err
}

// notOursToSet reports whether this user, or this file system, cannot set an owner or a mode.
func notOursToSet(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EINVAL) || unsupported(err)
}
