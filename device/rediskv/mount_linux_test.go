package rediskv_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/internal/testing/need"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

var buildMount = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-buildvcs=false", "-o", binDir, "../../cmd/tablefs-mount").CombinedOutput()
})

func testMount(t *testing.T, location string) {
	skipIfShort(t)
	if err := fusefs.CheckSystem(false); err != nil {
		need.Missing(t, "%v", err)
	}
	base := mounttab.RealPath(t.TempDir())
	ctx, cancel := context.WithTimeout(context.Background(), 4*redistest.Patience)
	defer cancel()
	sh := func(script string) {
		t.Helper()
		cmd := exec.CommandContext(ctx, "sh", "-ec", script)
		cmd.Env = append(os.Environ(), "BASE="+base)
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%.2000s", script, err, output)
		}
	}
	if output, err := buildMount(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	sh(`cp -R .. "$BASE/tree"; head -c 3000000 /dev/urandom > "$BASE/tree/large"; ln -s large "$BASE/tree/link"`)

	withMount(ctx, t, base, location, func() {
		sh(`cd "$BASE"; cp -a tree mnt/first; diff -r tree mnt/first; mv mnt/first mnt/tree
			for root in tree mnt/tree; do rm -r $root/simkv; echo more >> $root/large; done`)
	})
	withMount(ctx, t, base, location, func() { sh(`cd "$BASE"; diff -r tree mnt/tree; test ! -e mnt/first`) })
	report, err := tablefs.Check(ctx, openStore(t, location, kvrangedb.Options{ReadOnly: true}), nil)
	if err != nil || len(report.Problems) > 0 {
		t.Fatalf("the check gave %+v, %v", report, err)
	}
}

// withMount serves the store on base/mnt, from a process of its own, while use runs.
func withMount(ctx context.Context, t *testing.T, base, location string, use func()) {
	dir, logPath := filepath.Join(base, "mnt"), filepath.Join(base, "log")
	log, err := os.Create(logPath)
	must(t, err)
	defer log.Close()
	server := exec.CommandContext(ctx, filepath.Join(binDir, "tablefs-mount"), location, dir)
	server.Stderr, server.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	must(t, server.Start())
	exited := begin(server.Wait)
	mounted := func() bool {
		_, err := mounttab.At(dir)
		return err == nil
	}
	defer func() {
		_ = server.Process.Signal(syscall.SIGTERM) // it may have ended
		err := <-exited
		if mounted() {
			err = errors.Join(err, errors.New("still mounted"), exec.Command("fusermount3", "-uz", dir).Run())
		}
		if text, _ := os.ReadFile(logPath); err != nil && !t.Skipped() {
			t.Errorf("the mount ended with %v: %s", err, text)
		}
	}()
	for {
		text, _ := os.ReadFile(logPath)
		switch {
		case strings.Contains(string(text), "CAP_SYS_ADMIN"):
			need.Missing(t, "%s", text)
		case len(exited) > 0:
			t.Fatalf("the mount did not start: %s", text)
		case strings.Contains(string(text), "mounted "):
			use()
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}
