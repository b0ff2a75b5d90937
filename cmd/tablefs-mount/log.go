//go:build linux

package main

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime/debug"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

func newLogger(c *config, by caller) (*slog.Logger, error) {
	var to io.Writer
	if c.logPath == "" {
		to = by.defaultLog()
	} else {
		if mounttab.Within(mounttab.RealPath(c.logPath), c.dir) {
			return nil, fmt.Errorf("the mount would hide its log, %q: keep it outside the mount point", c.logPath)
		}
		file := &logFile{path: c.logPath}
		if err := file.open(); err != nil {
			return nil, fmt.Errorf("cannot write the log: %w", err)
		}
		to = file
	}
	log := slog.New(slog.NewTextHandler(to, nil))
	c.store.Logger, c.fs.Logger, c.mount.Logger = log, log, log
	return log, nil
}

// A logFile is opened again once it has been rotated or removed. Its logger writes one line at a time.
type logFile struct {
	path string // "" if it is no regular file
	file *os.File
	info os.FileInfo
}

func (l *logFile) open() error {
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	if l.file != nil {
		l.file.Close()
	}
	l.file = file
	if l.info, err = file.Stat(); err == nil && l.info.Mode().IsRegular() {
		// The working directory will change, and so will what /dev/stderr means.
		l.path = mounttab.RealPath(l.path)
	} else {
		l.path = ""
	}
	_ = debug.SetCrashOutput(file, debug.CrashOptions{})
	return nil
}

func (l *logFile) Write(line []byte) (int, error) {
	if l.path != "" {
		if now, err := os.Stat(l.path); err != nil || !os.SameFile(now, l.info) {
			_ = l.open() // else the old one has to do
		}
	}
	return l.file.Write(line)
}
