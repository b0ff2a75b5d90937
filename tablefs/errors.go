package tablefs

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A storeError is the store's error, and also matches the number that a mount would give for it.
type storeError struct{ error }

func (e storeError) Unwrap() []error { return []error{e.error, fscore.Errno(e.error)} }

func cause(err error) error {
	if _, isErrno := err.(syscall.Errno); isErrno || errors.Is(err, fs.ErrInvalid) || errors.Is(err, fs.ErrClosed) { //nolint:errorlint // a wrapped number is the host's
		return err
	}
	if errors.Is(err, kvrangedb.ErrClosed) {
		return fs.ErrClosed
	}
	return storeError{err}
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: cause(err)}
}

func linkError(op, oldName, newName string, err error) error {
	if err == nil {
		return nil
	}
	return &os.LinkError{Op: op, Old: oldName, New: newName, Err: cause(err)}
}

// is reports whether the core failed with that very number.
func is(err error, errno syscall.Errno) bool { return err != nil && fscore.Errno(err) == errno }
