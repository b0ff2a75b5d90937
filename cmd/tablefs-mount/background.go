//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/syslog"
	"os"
	"os/exec"
	"syscall"
)

// A Go program cannot fork, so the command starts itself again. The child writes readyMessage or its error to a pipe.
const (
	readyFlag    = "ready-fd"
	readyMessage = "ready"
)

// startInBackground returns once a copy of this process is serving, or has failed.
func startInBackground() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	fromChild, toParent, err := os.Pipe()
	if err != nil {
		return err
	}
	defer fromChild.Close()
	child := &exec.Cmd{
		Path: self, Args: append([]string{os.Args[0], "--" + readyFlag + "=3"}, os.Args[1:]...),
		ExtraFiles: []*os.File{toParent}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = child.Start()
	toParent.Close()
	if err != nil {
		return fmt.Errorf("cannot go into the background: %w", err)
	}
	message, _ := io.ReadAll(fromChild)
	if string(message) == readyMessage {
		return child.Process.Release()
	}
	if err := child.Wait(); len(message) == 0 {
		return fmt.Errorf("the server ended before it was serving (%w): run it with --foreground to see why", err)
	}
	return errors.New(string(message))
}

// serveForParent is serve in the background.
func serveForParent(ctx context.Context, c *config, parent *os.File) error {
	syscall.CloseOnExec(int(parent.Fd()))
	logTo := io.Discard
	if c.logPath == "" {
		if w, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, programName); err == nil {
			logTo = w
		}
	}
	tellParent := func(message string) {
		_, _ = parent.WriteString(message)
		parent.Close()
	}
	serving := false
	err := serve(ctx, c, logTo, func() {
		serving = true
		_ = os.Chdir("/") // so as not to keep another file system busy
		tellParent(readyMessage)
	})
	if err != nil && serving {
		c.mount.Logger.Error("unmounted", "cause", err)
	} else if err != nil {
		tellParent(err.Error())
	}
	return err
}
