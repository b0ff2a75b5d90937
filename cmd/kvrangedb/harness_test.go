//go:build linux

package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/kvrangedb/kvr/cmd/internal/printable"
	"github.com/kvrangedb/kvr/internal/testing/need"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const patience = 2 * time.Minute

// The test program is also the command, when it is run under that name.
func TestMain(m *testing.M) {
	if os.Args[0] == programName {
		main()
	}
	m.Run()
}

// A shell runs the command in a directory of its own.
type shell struct {
	*testing.T
	dir string
}

func newShell(t *testing.T) shell {
	t.Parallel()
	sh := shell{t, filepath.Join(t.TempDir(), "mes données")}
	sh.must(os.Mkdir(sh.dir, 0o755))
	return sh
}

func (sh shell) must(err error) {
	sh.Helper()
	if err != nil {
		sh.Fatal(err)
	}
}

func (sh shell) path(name string) string { return filepath.Join(sh.dir, name) }

func (sh shell) write(name, contents string) {
	sh.Helper()
	sh.must(os.WriteFile(sh.path(name), []byte(contents), 0o644))
}

type process struct {
	*exec.Cmd
	sh             shell
	stdout, stderr bytes.Buffer
}

func (sh shell) command(args ...string) *process {
	ctx, cancel := context.WithTimeout(sh.Context(), patience)
	sh.Cleanup(cancel)
	p := &process{Cmd: exec.CommandContext(ctx, "/proc/self/exe", args...), sh: sh}
	p.Args[0], p.Dir, p.Env = programName, sh.dir, append(os.Environ(), "GORACE=atexit_sleep_ms=0", "TERM=xterm")
	p.Stdout, p.Stderr = &p.stdout, &p.stderr
	return p
}

func (p *process) reading(stdin string) *process {
	p.Stdin = strings.NewReader(stdin)
	return p
}

// waitNotice is what the command adds on a busy machine, where a store is slow to close.
var waitNotice = regexp.MustCompile(`(?m)^kvrangedb: waiting .*\n`)

// ends requires a status, and one safe line on standard error that has all the phrases, or silence if there are none.
// It returns standard output.
func (p *process) ends(want status, phrases ...string) string {
	p.sh.Helper()
	if p.Process == nil {
		p.sh.must(p.Start())
	}
	err := p.Wait()
	message := strings.TrimSuffix(waitNotice.ReplaceAllString(p.stderr.String(), ""), "\n")
	good := p.ProcessState.ExitCode() == int(want) && (message == "") == (len(phrases) == 0) &&
		utf8.ValidString(message) && !strings.ContainsFunc(message, printable.Hazard)
	for _, phrase := range phrases {
		good = good && strings.Contains(message, phrase)
	}
	if !good {
		p.sh.Fatalf("%.100q gave %v and %q, want status %d and %q\n%.2000s", p.Args, err, message, want, phrases, &p.stdout)
	}
	return p.stdout.String()
}

func (sh shell) run(args ...string) string {
	sh.Helper()
	return sh.command(args...).ends(exitOK)
}

func (sh shell) prints(want string, args ...string) {
	sh.Helper()
	if got := sh.run(args...); got != want {
		sh.Errorf("%q printed %.300q, want %.300q", args, got, want)
	}
}

func (sh shell) contains(text string, phrases ...string) {
	sh.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			sh.Errorf("%q is not in %.2000q", phrase, text)
		}
	}
}

func decode[V any](sh shell, text string) (v V) {
	sh.Helper()
	sh.must(json.Unmarshal([]byte(text), &v))
	return v
}

// records returns n lines as dump writes them, in order.
func records(n, valueSize int) string {
	var lines strings.Builder
	for i := range n {
		fmt.Fprintf(&lines, `{"key":"k%06d","value":"v%06[1]d%s"}`+"\n", i, strings.Repeat(".", valueSize))
	}
	return lines.String()
}

// load leaves the values as they are, so that they take their size and a test can find them in the files.
func (sh shell) load(store, lines string) {
	sh.Helper()
	sh.command("load", store, "--compression=none").reading(lines).ends(exitOK)
}

func (sh shell) withStore(name string, use func(*kvrangedb.DB)) {
	sh.Helper()
	db, err := kvrangedb.Open(sh.path(name), &kvrangedb.Options{Compression: kvrangedb.NoCompression})
	sh.must(err)
	use(db)
	sh.must(db.Close())
}

// unchanged requires that do leaves every file as it was, and makes none.
func (sh shell) unchanged(name string, do func()) {
	sh.Helper()
	state := func() string {
		var files strings.Builder
		sh.must(filepath.WalkDir(sh.path(name), func(path string, _ fs.DirEntry, err error) error {
			contents, _ := os.ReadFile(path) // none for a directory
			fmt.Fprintf(&files, "%s %x\n", path, sha256.Sum256(contents))
			return err
		}))
		return files.String()
	}
	before := state()
	do()
	if after := state(); after != before {
		sh.Errorf("the files were\n%sand are\n%s", before, after)
	}
}

func (sh shell) await(what string, done func() bool) {
	sh.Helper()
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > patience {
			sh.Fatalf("gave up waiting for %s", what)
		}
	}
}

// pipeOut starts the process, and returns once it has written to a pipe that the caller then holds.
func (p *process) pipeOut() io.Closer {
	r, w, err := os.Pipe()
	p.sh.must(err)
	p.Stdout = w
	p.sh.must(errors.Join(p.Start(), w.Close()))
	_, err = r.Read(make([]byte, 1))
	p.sh.must(err)
	return r
}

// smallDisk mounts a file system in memory.
func (sh shell) smallDisk(name, size string) {
	sh.must(os.Mkdir(sh.path(name), 0o755))
	if err := syscall.Mount("tmpfs", sh.path(name), "tmpfs", 0, "size="+size); err != nil {
		need.Missing(sh, "cannot mount a tmpfs: %v", err)
	}
	sh.Cleanup(func() { sh.must(syscall.Unmount(sh.path(name), syscall.MNT_DETACH)) })
}
