//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func mountedAt(t *testing.T, location string, options ...string) *mount {
	t.Helper()
	m := newMount(t, options...)
	m.location = location
	m.skipFinalChecks = len(options) > 0
	m.start()
	return m
}

// describe is all that a mount shows of its tree.
func (m *mount) describe() string {
	output, _ := m.shAs(nil, `find . -printf '%p %i %y %m %n %s %T@ %l\n' | sort; find . -type f -exec cksum {} + | sort`)
	return output
}

func TestReplicaMountFollows(t *testing.T) {
	location := redistest.Start(t, redistest.Config{}).Location()
	writer := mountedAt(t, location)
	big := randomBytes(1, 3<<20)
	writer.write("big", big)
	writer.sh("mkdir -p a/b; echo 1 >a/b/f; echo 2 >gone; echo 3 >replaced; touch -d @1000 big; sync .")
	replica := mountedAt(t, location, "ro")
	follow := func(script string) {
		t.Helper()
		writer.sh(script + "; sync .")
		want := writer.describe()
		eventually(t, "the replica to show:\n"+want, func() bool { return replica.describe() == want })
	}
	held := map[string]*os.File{}
	for _, name := range []string{"big", "gone", "a/b/f"} {
		f, err := os.Open(replica.path(name))
		must(t, err)
		defer f.Close()
		held[name] = f
	}
	wantHeld := func(name string, want []byte) {
		t.Helper()
		if got, err := io.ReadAll(io.NewSectionReader(held[name], 0, 1<<30)); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("the open %s has %d bytes, %.20q, want %d, %.20q: %v", name, len(got), got, len(want), want, err)
		}
	}
	wantHeld("big", big)
	wantHeld("gone", []byte("2\n"))
	_, err := os.Stat(replica.path("missed"))
	wantErr(t, "a name that is yet to come", err, syscall.ENOENT)

	// The large file keeps its size and its time.
	must(t, unix.Setxattr(writer.path("big"), "user.k", []byte("v"), 0))
	follow(`printf new | dd of=big conv=notrunc status=none; touch -d @1000 big; rm gone; echo 4 >missed; ln missed link
		echo 5 >new; mv new replaced; mv a/b b; mv b/f a/g; echo more >>a/g; chmod 700 a; ln -s a/g symlink`)
	copy(big, "new")
	wantHeld("big", big)
	wantHeld("a/b/f", []byte("1\nmore\n"))
	_, err = held["gone"].ReadAt(make([]byte, 1), 0)
	wantErr(t, "reading a file that is gone", err, syscall.ESTALE)
	value := make([]byte, 1)
	if _, err := unix.Getxattr(replica.path("big"), "user.k", value); err != nil || string(value) != "v" {
		t.Errorf("the attribute is %q: %v", value, err)
	}
	eventually(t, "the count of inodes", func() bool { return replica.usedInodes() == writer.usedInodes() })

	follow("truncate -s 100000 big; rm link; mv a b/a")
	wantHeld("big", big[:100000])

	// Programs run although reads bypass the page cache, and a new mapping has the new contents.
	for _, program := range []string{"true", "false"} {
		follow("cat /bin/" + program + " >program; chmod +x program")
		if got := replica.sh("./program && echo true || echo false"); got != program {
			t.Errorf("a copy of %s gave %q", program, got)
		}
	}
	if strings.Contains(replica.log.String(), "failed") {
		t.Error(replica.log)
	}
}

func TestCheckpointMount(t *testing.T) {
	location := redistest.Start(t, redistest.Config{}).Location()
	writer := mountedAt(t, location)
	writer.write("f", []byte("before"))
	writer.stop()
	db, err := kvrangedb.Open(location, nil)
	must(t, err)
	must(t, errors.Join(db.Checkpoint(context.Background(), "monday"), db.Close()))
	writer.start()
	writer.sh("echo after >f; sync .")

	for options, want := range map[string]string{"name=monday": "add -o ro", "ro,name=friday": "check the name"} {
		ctx, cancel := context.WithTimeout(context.Background(), patience())
		output, err := exec.CommandContext(ctx, bin(programName), "-o", options, location, newMount(t).dir).CombinedOutput()
		cancel()
		if err == nil || !strings.Contains(string(output), want) {
			t.Errorf("-o %s gave %v, %q, and should say %q", options, err, output, want)
		}
	}
	mountedAt(t, location, "ro", "name=monday").requireContents("f", []byte("before"))
}

func TestSharedOption(t *testing.T) {
	m := mounted(t, "shared")
	m.stop()
	db, err := kvrangedb.Open(m.location, &kvrangedb.Options{ReadOnly: true})
	must(t, err)
	defer db.Close()
	if !db.Stats().Replica {
		t.Error("the store is not shared")
	}
}
