package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"github.com/kvrangedb/kvr/cmd/internal/interrupt"
	"github.com/kvrangedb/kvr/cmd/internal/jsonl"
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// status is an exit status. The help and docs/commands.md list them.
type status int

const (
	exitOK status = iota
	exitAbsent
	exitUsage
	exitNoStore
	exitInUse
	exitDamage
	exitCannotWrite
	exitFailure

	exitSignal     status = 128
	exitClosedPipe        = exitSignal + status(syscall.SIGPIPE)
)

// A failure has its status, and its message says all that there is to say.
type failure struct {
	status  status
	message string
}

func (f *failure) Error() string { return f.message }

func failf(s status, format string, args ...any) error {
	return &failure{s, fmt.Sprintf(format, args...)}
}

func usagef(format string, args ...any) error { return failf(exitUsage, format, args...) }

// causes gives errors their status, and what to do about them if they concern a store. The first that matches counts.
var causes = []struct {
	errs   []error
	status status
	advice string
}{
	{[]error{kvrangedb.ErrCorrupt}, exitDamage, `run "kvrangedb check" on it`},
	{[]error{kvrangedb.ErrNoSpace, syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}, exitCannotWrite, "free some room on its disk, or delete keys"},
	{[]error{kvrangedb.ErrReadOnly, syscall.EROFS}, exitCannotWrite, "use a disk that can be written"},
	{[]error{fs.ErrPermission}, exitCannotWrite, "run as its owner, or choose a directory of your own"},
	{[]error{kvrangedb.ErrLocked}, exitInUse, "stop the program that has it open, or wait for it"},
	{[]error{kvrangedb.ErrNoStore}, exitNoStore, "check the location; only put and load make a store"},
	{[]error{syscall.ENOTDIR}, exitNoStore, "check the location, which leads through a file"},
	{[]error{array.ErrMembers}, exitNoStore, "name all of its members, and no other device"},
	{[]error{kvrangedb.ErrIncompatible}, exitNoStore, "check the location; a new store needs a new or empty directory"},
	{[]error{kvrangedb.ErrFenced, kvrangedb.ErrStale}, exitInUse, "run the command again"},
	{[]error{kvrangedb.ErrKeyRange}, exitUsage, `"kvrangedb stores" shows which store has which keys`},
	{[]error{kvrangedb.ErrOptions, kvrangedb.ErrNotEmpty, device.ErrLocation, kvrangedb.ErrKeySize, kvrangedb.ErrValueSize, kvrangedb.ErrTagSize}, exitUsage, ""},
}

func classify(err error) (s status, advice string) {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.status, ""
	}
	if _, ok := errors.AsType[*jsonl.FormatError](err); ok {
		return exitUsage, ""
	}
	for _, cause := range causes {
		for _, target := range cause.errs {
			if errors.Is(err, target) {
				return cause.status, cause.advice
			}
		}
	}
	return exitFailure, ""
}

func statusOf(ctx context.Context, err error) status {
	if err == nil {
		return exitOK
	}
	if signal, ok := interrupt.Of(ctx); ok {
		return status(signal.Status())
	}
	s, _ := classify(err)
	return s
}

// explain turns an error of a store into a failure that names it and says what to do. Others are returned as they are.
func explain(location string, err error) error {
	_, explained := errors.AsType[*failure](err)
	_, interrupted := errors.AsType[interrupt.Signal](err)
	if err == nil || explained || interrupted || errors.Is(err, context.Canceled) {
		return err
	}
	s, advice := classify(err)
	message := err.Error()
	if advice != "" && !strings.Contains(message, "; ") { // what follows a semicolon is advice already
		message += "; " + advice
	}
	return failf(s, "%q: %s", displayName(location), message)
}
