//go:build linux

package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/internal/testing/need"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func TestSignalsFlushAndDetachABusyMount(t *testing.T) {
	m := newMount(t)
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		m.start()
		shell := exec.Command("sleep", "600")
		shell.Dir = m.dir
		must(t, shell.Start())
		f := m.open(signal.String())
		_, err := f.WriteString("written, mapping")
		must(t, err)
		mapping, err := unix.Mmap(int(f.Fd()), 0, 16, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		copy(mapping[9:], "mapped.")
		m.stopWith(signal)
		must(t, errors.Join(unix.Munmap(mapping), shell.Process.Kill()))
		_ = shell.Wait()

		m.start()
		m.requireContents(signal.String(), []byte("written, mapped."))
		m.stop()
	}
}

func TestTheSameCommandRecoversADeadMountPoint(t *testing.T) {
	m := mounted(t)
	data := randomBytes(1, 100_000)
	for _, sync := range []string{"sync file", "sync ."} {
		data = data[1:]
		m.write("file", data)
		m.sh(sync)
		m.kill()
		if _, err := control.Find(m.dir); !m.isMounted() || err == nil {
			t.Fatalf("the mount point is not dead: %v", err)
		}
		m.start()
		m.requireContents("file", data)
	}
}

func TestWritesBecomeDurableUnasked(t *testing.T) {
	m := mounted(t)
	m.write("file", []byte("never synced"))
	eventually(t, "the store's files to have the write", func() bool {
		// A copy that meets a change may not open.
		if _, err := m.shAs(nil, `cd "$BASE"; rm -rf copy; cp -r store copy`); err != nil {
			return false
		}
		fsys, err := tablefs.Open(filepath.Join(m.base, "copy"), nil)
		if err != nil {
			return false
		}
		defer fsys.Close()
		data, _ := fsys.ReadFile("file")
		return string(data) == "never synced"
	})
	m.kill()
	m.start()
	m.requireContents("file", []byte("never synced"))
}

// run runs one of the commands to its end, with nothing in its environment that it reads.
func run(user *syscall.Credential, name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, bin(name), args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = binDir, []string{noExitDelay}, &syscall.SysProcAttr{Credential: user}
	output, err := cmd.CombinedOutput()
	return waitNotice.ReplaceAllString(string(output), ""), err
}

// waitNotice is what a command adds on a busy machine, where the last mount is slow to close.
var waitNotice = regexp.MustCompile(`(?m)^.*: waiting up to a minute: .*\n`)

// endInBackground unmounts as an administrator would, and waits for the server.
func (m *mount) endInBackground() {
	m.t.Helper()
	m.forceUnmount()
	eventually(m.t, "the server to close the store", func() bool {
		db, err := kvrangedb.Open(m.location, &kvrangedb.Options{ReadOnly: true})
		return err == nil && db.Close() == nil
	})
}

func TestFromFstab(t *testing.T) {
	m := mounted(t) // skips where mounting is not permitted
	m.stop()
	for i, args := range [][]string{
		{programName, m.store, m.dir, "-o", "rw,nofail,_netdev"},
		{programName, m.store, m.dir, "-o", "rw,nodev,nosuid"}, // from mount.fuse
		{helperName, m.store, m.dir, "-n", "-s", "-o", "rw,unheard_of"},
		{programName, "-b", m.store, m.dir},
	} {
		if output, err := run(nil, args[0], args[1:]...); err != nil || output != "" || !m.isMounted() {
			t.Fatalf("%q: %v: %s", args, err, output)
		}
		m.write(nth(i), []byte("at once"))
		m.requireContents(nth(0), []byte("at once"))
		m.forceUnmount() // the next mount has to wait for this server
	}
	m.endInBackground()
	m.check()

	output, err := run(nil, helperName, binDir, m.dir, "-o", "rw,nofail")
	if err == nil || !strings.Contains(output, "not a store") {
		t.Errorf("a bad store gave %v: %s", err, output)
	}
}

func TestSystemdIsToldWhenServing(t *testing.T) {
	m := newMount(t)
	socket, err := net.ListenPacket("unixgram", filepath.Join(m.base, "notify"))
	must(t, err)
	defer socket.Close()
	t.Setenv("NOTIFY_SOCKET", socket.LocalAddr().String())
	m.start()
	message := make([]byte, 100)
	must(t, socket.SetDeadline(time.Now().Add(time.Minute)))
	if n, _, err := socket.ReadFrom(message); string(message[:n]) != "READY=1" {
		t.Errorf("got %q, %v", message[:n], err)
	}
}

func TestReadOnly(t *testing.T) {
	m := mounted(t)
	m.write("file", []byte("data"))
	m.stop()
	const fingerprint = `cd "$BASE/store"; find . -type f -exec cksum {} + | sort`
	before := m.sh(fingerprint)
	m.options = []string{"ro"}
	m.start()
	m.requireContents("file", []byte("data"))
	wantErr(t, "writing", os.WriteFile(m.path("file"), nil, 0), syscall.EROFS)
	wantErr(t, "removing", os.Remove(m.path("file")), syscall.EROFS)
	m.stop()
	if m.sh(fingerprint) != before {
		t.Error("the store changed")
	}
}

func TestOddPaths(t *testing.T) {
	m := newMount(t)
	m.store, m.dir = filepath.Join(m.base, `my störe, 100% \ #1?`), filepath.Join(m.base, "point de montage é", "new")
	m.location = m.store
	m.start()
	m.write("file", []byte("data"))
	if client, err := control.Find(m.store); err != nil || client.MountPoint() != m.dir {
		t.Fatalf("finding the mount by its store: %v", err)
	}
	m.kill()
	m.start()
}

func TestMistakesGetOneLine(t *testing.T) {
	m := mounted(t)
	m.write("file", []byte("data"))
	at := func(name string) string { return filepath.Join(m.base, name) }
	m.sh(`cd "$BASE"; mkdir full; echo x >full/precious; echo x >plain`)
	db, err := kvrangedb.Open(at("other"), nil)
	must(t, err)
	must(t, errors.Join(db.Put([]byte("key"), []byte("value")), db.Close()))
	db, err = kvrangedb.Open(at("unshared"), nil)
	must(t, err)
	must(t, db.Close())
	held, err := kvrangedb.Open(at("held"), nil)
	must(t, err)
	defer held.Close()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	before := m.sh(`ls "$BASE" "$BASE/full"`)

	for want, args := range map[string][]string{
		"name a store and a mount point": {at("new")},
		"name the store first":           {at("new"), at("other")},
		`"mem:" is a store`:              {at("new"), "mem:"},
		"taken for a stream":             {"-", at("new")},
		"a store cannot be":              {"array:" + at("new") + ",-", at("new2")},
		"is no mount point":              {at("new"), "-"},
		"name a file":                    {at("new"), at("new2"), "-o", "log=-"},
		"hide its own store":             {"array:" + at("new2") + "," + at("new/store"), at("new")},
		"unknown scheme":                 {"rediss3:x", at("new")},
		"leads through a file":           {at("plain/store"), at("new")},
		"in lower case":                  {"Mem:", at("new")},
		"with a colon":                   {"nvme/dev/absent", at("new")},
		"leave -o shared out":            {at("unshared"), at("new"), "-o", "shared"},
		`\x1b[2J does not exist`:         {at("\x1b[2J"), at("new"), "-o", "ro"},
		"unknown flag":                   {"--read-only", at("new"), at("new2")},
		`unknown option "alow_other"`:    {at("new"), at("new2"), "-o", "alow_other"},
		"write a size":                   {at("new"), at("new2"), "-o", "write_buffer=lots"},
		"takes no value":                 {at("new"), at("new2"), "-o", "ro=1"},
		"choose another address":         {at("new"), at("new2"), "-o", "metrics=" + taken.Addr().String()},
		"is busy":                        {at("new"), m.dir},
		"is not empty":                   {at("new"), at("full")},
		"is not a directory":             {at("new"), at("plain")},
		"would hide its own store":       {at("new/store"), at("new")},
		"is inside the store":            {at("other"), at("other/mnt")},
		"it is mounted on":               {m.store, at("new")},
		"stop the program":               {at("held"), at("new")},
		"holds keys of its own":          {at("other"), at("new")},
		"new or empty directory":         {at("full"), at("new")},
		"without -o ro":                  {at("new"), at("new2"), "-o", "ro"},
	} {
		output, err := run(nil, programName, args...)
		if err == nil || !strings.Contains(output, want) || strings.Count(output, "\n") != 1 {
			t.Errorf("%q gave %v and not one line with %q: %s", args, err, want, output)
		}
	}
	if after := m.sh(`ls "$BASE" "$BASE/full"`); after != before {
		t.Errorf("the mistakes left something behind:\n%s", after)
	}
	m.requireContents("file", []byte("data"))
}

func TestAReadOnlyOrFullDisk(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	disk := filepath.Join(m.base, "disk")
	must(t, os.Mkdir(disk, 0o755))
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=64k"); err != nil {
		need.Missing(t, "cannot mount a tmpfs: %v", err)
	}
	defer func() { must(t, syscall.Unmount(disk, syscall.MNT_DETACH)) }()
	wantErr(t, "filling the disk", os.WriteFile(filepath.Join(disk, "filler"), make([]byte, 1<<20), 0o644), syscall.ENOSPC)
	for _, want := range []string{"free some room", "a disk that can be written"} {
		output, err := run(nil, programName, filepath.Join(disk, want), m.dir)
		if err == nil || !strings.Contains(strings.ReplaceAll(output, filepath.Join(disk, want), ""), want) || strings.Count(output, "\n") != 1 {
			t.Errorf("got %v and not one line with %q: %s", err, want, output)
		}
		must(t, syscall.Mount("", disk, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	}
}

func TestVersion(t *testing.T) {
	if output, err := run(nil, programName, "--version"); err != nil || !strings.HasPrefix(output, programName+" version ") {
		t.Errorf("%v: %s", err, output)
	}
}

func TestMetrics(t *testing.T) {
	m := mounted(t, "metrics=127.0.0.1:0")
	m.write("file", []byte("data"))
	address := regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(m.log.String())[1]
	for path, wants := range map[string][]string{
		"/metrics":                  {`tablefs_requests_total{op="write"} 1`, "tablefs_inodes 2", "kvrangedb_"},
		"/debug/pprof/heap?debug=1": {"heap profile"},
	} {
		response, err := http.Get("http://" + address + path)
		must(t, err)
		body, err := io.ReadAll(response.Body)
		must(t, errors.Join(err, response.Body.Close()))
		for _, want := range wants {
			if !strings.Contains(string(body), want) {
				t.Errorf("%s lacks %q", path, want)
			}
		}
	}
}

func TestControlSocket(t *testing.T) {
	m, ctx := mounted(t), context.Background()
	t.Chdir(m.base)
	for _, target := range []string{"store", "mnt/", "sim:" + m.store + "?capacity=1GiB"} {
		if client, err := control.Find(target); err != nil || client.MountPoint() != m.dir {
			t.Errorf("finding %q: %v", target, err)
		}
	}
	client, err := control.Find(m.store)
	must(t, err)
	m.write("file", []byte("still buffered"))
	var progressed bool
	must(t, client.Backup(ctx, "copy", func(_, _ int64) { progressed = true }))
	must(t, client.Compact(ctx))
	if stats := m.stats(); !progressed || stats.PID != m.server.Process.Pid || stats.Store.Device.Writes == 0 {
		t.Errorf("progress %v, statistics %+v", progressed, stats)
	}
	if err := client.Backup(ctx, "mnt/copy", nil); err == nil {
		t.Error("a backup went into the mount itself")
	}
	m.stop()
	_, err = control.Find(m.store)
	wantErr(t, "after the unmount", err, control.ErrNotMounted)
	m.location = mounttab.Absolute("copy")
	m.start()
	m.requireContents("file", []byte("still buffered"))
}
