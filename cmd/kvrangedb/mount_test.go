//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/internal/testing/need"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// mount builds tablefs-mount, and serves the store "s" on "mnt" until the test ends.
func (sh shell) mount(options ...string) *os.Process {
	if err := fusefs.CheckSystem(false); err != nil {
		need.Missing(sh, "%v", err)
	}
	if testing.Short() {
		sh.Skip("builds tablefs-mount, which -short leaves out")
	}
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-o", sh.dir, "../tablefs-mount").CombinedOutput(); err != nil {
		sh.Fatalf("%v: %s", err, output)
	}
	ctx, cancel := context.WithTimeout(sh.Context(), patience)
	server := exec.CommandContext(ctx, sh.path("tablefs-mount"), append(options, "s", "mnt")...)
	var log strings.Builder
	server.Dir, server.Stderr, server.WaitDelay = sh.dir, &log, patience
	server.Cancel = func() error { return server.Process.Signal(syscall.SIGTERM) }
	sh.must(server.Start())
	exited := make(chan struct{})
	go func() {
		_ = server.Wait()
		close(exited)
	}()
	sh.Cleanup(func() {
		cancel()
		<-exited
		_ = syscall.Unmount(sh.path("mnt"), syscall.MNT_DETACH)
	})
	sh.await("the mount", func() bool {
		select {
		case <-exited:
			if strings.Contains(log.String(), "CAP_SYS_ADMIN") {
				need.Missing(sh, "%s", &log)
			}
			sh.Fatal(&log)
		default:
		}
		_, err := mounttab.At(mounttab.RealPath(sh.path("mnt")))
		return err == nil && sh.command("stats", "s").Run() == nil
	})
	return server.Process
}

func TestMountedStore(t *testing.T) {
	sh := newShell(t)
	server := sh.mount()
	sh.command("put", "mnt", "k", "v").ends(exitUsage, "is a mount point")
	sh.command("check", "s", "--repair").ends(exitInUse, "mounted on", "unmount it")

	long := strings.Repeat("0123456789", 1000)
	sh.write("mnt/file", "hello world")
	sh.run("insert", "mnt/file", "5", ", big")
	sh.run("collapse", "mnt/file", "0", "1")
	sh.run("insert", "mnt/file", "0", "--zeros", "2")
	sh.contains(sh.command("insert", "mnt/file", "1", "-f", "-", "--json").reading(long).ends(exitOK), `{"size_bytes":10017}`)
	want := "\x00" + long + "\x00ello, big world"
	if got, err := os.ReadFile(sh.path("mnt/file")); err != nil || string(got) != want {
		t.Errorf("the file has %d bytes, %.20q: %v", len(got), got, err)
	}

	for _, target := range []string{"s", "mnt"} {
		if stats := decode[figures](sh, sh.run("stats", target, "--json")); stats["mount"]["inodes"] != 2.0 {
			t.Errorf("got %v", stats)
		}
		sh.contains(sh.run("compact", target), "compacted")
	}
	sh.run("backup", "mnt", "copy")
	sh.command("backup", "s", "copy").ends(exitUsage, "already holds a store")
	sh.command("backup", "mnt", "s/copy").ends(exitUsage, "inside")
	sh.command("backup", "s", "mnt/copy").ends(exitUsage, "inside")
	fsys, err := tablefs.Open(sh.path("copy"), nil)
	sh.must(err)
	defer fsys.Close()
	if got, err := fsys.ReadFile("file"); err != nil || string(got) != want {
		t.Errorf("the copy has %d bytes, %.20q: %v", len(got), got, err)
	}

	sh.suspend(server)
	sh.replaceStore()
	if syscall.Unmount(sh.path("mnt"), 0) == nil { // which returns before the store is closed
		sh.contains(sh.run("check", "old"), "file system: 2 inodes")
	}
}

func TestDamageInAMountHasAName(t *testing.T) {
	sh := newShell(t)
	fsys, err := tablefs.Open(sh.path("s"), nil)
	sh.must(err)
	sh.must(fsys.MkdirAll("photos/2026", 0o755))
	sh.must(fsys.WriteFile("photos/2026/bad", []byte("to be spoiled"+strings.Repeat(".", 5000)), 0o644))
	sh.must(fsys.Close())
	sh.spoil("s", "to be spoiled")
	sh.mount("-o", "log=log")
	sh.write("mnt/good", "written since")

	const path = "/photos/2026/bad"
	if _, err := os.ReadFile(sh.path("mnt" + path)); !errors.Is(err, syscall.EIO) {
		t.Errorf("reading gives %v", err)
	}
	log, err := os.ReadFile(sh.path("log"))
	sh.must(err)
	sh.contains(string(log), "a request failed", path)
	sh.command("backup", "mnt", "copy").ends(exitDamage, path, "--salvage")
	sh.contains(sh.command("check", "mnt").ends(exitDamage, "--salvage"), path, "1 fault")
	sh.command("check", "s", "--salvage", "mnt/rest").ends(exitUsage, "inside")
	found := decode[findings](sh, sh.command("check", "mnt", "--salvage", "rest", "--repair", "--json").ends(exitDamage, "keep the store"))
	if len(found.Damage) != 1 || len(found.Damage[0].Paths) != 1 || found.Damage[0].Paths[0].Path != path {
		t.Errorf("got %+v", found)
	}
	fsys, err = tablefs.Open(sh.path("rest"), nil)
	sh.must(err)
	defer fsys.Close()
	if got, err := fsys.ReadFile("good"); err != nil || string(got) != "written since" {
		t.Errorf("the copy has %q: %v", got, err)
	}
}

// suspend requires that verbs say what they wait for, and obey a signal, while the server is suspended.
func (sh shell) suspend(server *os.Process) {
	sh.must(server.Signal(syscall.SIGSTOP))
	defer func() { sh.must(server.Signal(syscall.SIGCONT)) }()
	inCall := sh.command("insert", "mnt/absent", "0", "x")
	asking := sh.command("stats", "s")
	asking.Stderr = nil
	said, err := asking.StderrPipe()
	sh.must(errors.Join(err, inCall.Start(), asking.Start()))
	line, _ := bufio.NewReader(said).ReadString('\n')
	sh.contains(line, "which is suspended", fmt.Sprint("kill -CONT ", server.Pid))
	for _, p := range []*process{inCall, asking} {
		sh.must(p.Process.Signal(syscall.SIGTERM))
		if err := p.Wait(); p.ProcessState.ExitCode() != int(exitSignal)+int(syscall.SIGTERM) {
			sh.Errorf("%q gave %v", p.Args, err)
		}
	}
}

// replaceStore renames the mounted store to "old", and requires that each path then leads to the store that is there.
func (sh shell) replaceStore() {
	sh.must(os.Rename(sh.path("s"), sh.path("old")))
	sh.command("stats", "s").ends(exitNoStore, "only put and load")
	sh.run("put", "s", "wanted", "yes")
	sh.run("backup", "s", "copy of new")
	sh.prints("yes", "get", "copy of new", "wanted")
	sh.withStore("s", func(*kvrangedb.DB) { sh.command("compact", "s").ends(exitInUse, "stop the program") })
	sh.contains(sh.run("stats", "old"), sh.path("mnt"))
	sh.command("check", "old", "--repair").ends(exitInUse, "mounted on")
	sh.command("backup", "mnt", "old/copy").ends(exitUsage, "inside")
}
