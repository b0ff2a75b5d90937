//go:build linux

package main

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// inOwnNamespace runs the test again, as root in a mount namespace of its own, and reports whether this is that run.
// What the test mounts there is seen by nothing else.
func inOwnNamespace(t *testing.T) bool {
	const marker = "KVR_OWN_NAMESPACE"
	if os.Getenv(marker) != "" {
		return true
	}
	needRoot(t)
	mounted(t).stop() // ends the test where mounting is not permitted
	again := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$", "-test.timeout="+patience().String())
	again.Env = append(os.Environ(), marker+"=1", noExitDelay)
	again.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if output, err := again.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return false
}

// ownFuseNode gives the test's namespace a /dev/fuse with that mode, whatever the machine's has.
func ownFuseNode(t *testing.T, mode os.FileMode) {
	var device syscall.Stat_t
	dir := t.TempDir()
	must(t, errors.Join(syscall.Stat("/dev/fuse", &device), syscall.Mount("tmpfs", dir, "tmpfs", 0, "")))
	defer func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) }()
	node := dir + "/fuse"
	must(t, syscall.Mknod(node, syscall.S_IFCHR, int(device.Rdev)))
	must(t, errors.Join(os.Chmod(node, mode), syscall.Mount(node, "/dev/fuse", "", syscall.MS_BIND, "")))
}

func TestAsAnOrdinaryUser(t *testing.T) {
	needPrograms(t, "fusermount3")
	if !inOwnNamespace(t) {
		return
	}
	m, user := newMount(t), &syscall.Credential{Uid: nobody, Gid: nobody}
	must(t, os.Chown(m.base, nobody, nobody))
	ownFuseNode(t, 0o600)
	if output, err := run(user, programName, "-b", m.store, m.dir); err == nil || !strings.Contains(output, "chmod 666 /dev/fuse") {
		t.Fatalf("without access to /dev/fuse: %v: %s", err, output)
	}
	ownFuseNode(t, 0o666)
	sticky := m.base + "/sticky" // on which fusermount mounts only for its owner
	must(t, errors.Join(os.Mkdir(sticky, 0o755), os.Chmod(sticky, os.ModeSticky|0o777)))
	if output, err := run(user, programName, "-b", m.store, sticky); err == nil || !strings.Contains(output, "not owned by user") {
		t.Fatalf("fusermount's refusal: %v: %s", err, output)
	}
	if _, err := os.Stat(m.store); err == nil {
		t.Error("a mount that failed left a store")
	}
	if output, err := run(user, programName, m.store, m.dir, "-o", "rw,nofail,_netdev"); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	defer m.endInBackground()
	if output, err := m.shAs(user, "echo x >file; chmod 0 file; ! cat file; chmod 600 file; cat file"); err != nil {
		t.Errorf("%v: %s", err, output)
	}
	if _, err := os.ReadDir(m.dir); !errors.Is(err, os.ErrPermission) {
		t.Errorf("root got into a user's mount: %v", err)
	}
	if m.stats().Inodes != 2 {
		t.Error("root cannot reach the user's control socket")
	}
}
