//go:build linux

package main

import (
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// enterNamespace runs this program again with args, in the mount namespace of a process or a file. It returns only an
// error. A thread can enter one by itself, and exec makes that thread the whole process.
func enterNamespace(namespace string, args []string) error {
	path := namespace
	if pid, err := strconv.Atoi(namespace); err == nil {
		path = fmt.Sprintf("/proc/%d/ns/mnt", pid)
	}
	file, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("cannot find the mount namespace: %w", err)
	}
	defer file.Close()
	cwd, _ := os.Getwd()
	runtime.LockOSThread()
	if err = unix.Unshare(unix.CLONE_FS); err == nil {
		err = unix.Setns(int(file.Fd()), unix.CLONE_NEWNS)
	}
	if err != nil {
		return fmt.Errorf("cannot enter the mount namespace %q: %w", namespace, err)
	}
	_ = os.Chdir(cwd) // else it is the root, as for mount(8)
	if _, err := os.Stat("/proc/self"); err != nil {
		return fmt.Errorf("the mount namespace %q has no /proc that shows this process: run the mount under \"nsenter -m -p\"", namespace)
	}
	return fmt.Errorf("cannot run in the mount namespace %q: %w", namespace, unix.Exec(ownProgram(), args, os.Environ()))
}
