//go:build linux

package main

import (
	"fmt"
	"strings"
	"testing"
)

// goTree returns the Go toolchain's tree, or with -short a part of it.
func (m *mount) goTree() string {
	needPrograms(m.t, "go", "tar", "diff")
	if root := m.sh(`cd "$BASE"; readlink -f "$(go env GOROOT)"`); !testing.Short() {
		return root
	}
	return m.sh(`readlink -f "$(go env GOROOT)/src/encoding"`)
}

func TestTheGoTreeSurvives(t *testing.T) {
	m := mounted(t)
	tree := m.goTree()
	m.sh(fmt.Sprintf(`mkdir tree; tar -C %q --format=posix -cf - . | tar -C tree -xpf -`, tree))
	m.remount()
	const describe = `; find . \( -type d -printf '%p %y %m %T@\n' \) -o -printf '%p %y %m %s %T@\n' | sort; ls -lR | wc -l`
	want := m.sh(fmt.Sprintf("cd %q", tree) + describe)
	if got := m.sh("cd tree" + describe); got != want {
		t.Errorf("the listing has %d lines and should have %d, or they differ", strings.Count(got, "\n"), strings.Count(want, "\n"))
	}
	m.sh(fmt.Sprintf("diff -r --no-dereference %q tree", tree))
	m.sh("chmod -R u+w tree; rm -r tree")
}

func TestGit(t *testing.T) {
	needPrograms(t, "git")
	m := mounted(t, "write_buffer=1MiB")
	t.Setenv("GIT_CONFIG_GLOBAL", "/dev/null")
	m.sh(fmt.Sprintf(`cd "$BASE"; git init -q origin; cd origin
		for commit in 1 2 3; do
			head -c %d /dev/urandom | split -b 30000 - $commit-; git add .; git -c user.name=n -c user.email=e commit -qm $commit
		done`, scaled(3<<20, 700<<10)))
	m.sh(`git clone -q --no-local "$BASE/origin" clone; cd clone; git fsck --full; git gc -q`)
	m.remount()
	if status := m.sh(`cd clone; git fsck --full; git status --short`); status != "" {
		t.Errorf("git says %s", status)
	}
}

func TestGoBuild(t *testing.T) {
	if testing.Short() {
		t.Skip("compiles the runtime")
	}
	needPrograms(t, "go")
	m := mounted(t)
	m.write("go.mod", []byte("module hello\n"))
	m.write("main.go", []byte("package main\n\nfunc main() { println(\"hello\") }\n"))
	const build = `mkdir -p tmp; GOFLAGS= GOCACHE="$MNT/cache" GOTMPDIR="$MNT/tmp" go build -v -buildvcs=false -gcflags='all=-N -l' -o hello . && ./hello`
	if output := m.sh(build); !strings.Contains(output, "runtime") || !strings.HasSuffix(output, "hello") {
		t.Errorf("the first build printed %s", output)
	}
	m.remount()
	if output := m.sh("./hello; rm hello; " + build); strings.Contains(output, "runtime") || !strings.HasSuffix(output, "hello") {
		t.Errorf("the build from the cache printed %s", output)
	}
}

func TestFioVerifies(t *testing.T) {
	needPrograms(t, "fio")
	m := mounted(t, "write_buffer=4MiB")
	fio := fmt.Sprintf(`fio --minimal --size=%dm --verify=crc32c --verify_fatal=1 --verify_state_save=0 --rw=randwrite $ONLY \
		--name=buffered --bsrange=1k-64k --bs_unaligned --name=direct --direct=1 --bs=16k --name=mapped --ioengine=mmap --bs=4k \
		--name=large --rw=write --bs=1m`, scaled(16, 2))
	m.sh(fio)
	m.remount()
	m.sh("ONLY=--verify_only; " + fio)
}
