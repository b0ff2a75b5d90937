//go:build linux

package main

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"testing"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// serveLoopback passes dir through to source, with the settings of go-fuse's loopback example. There, if the kernel
// and the user allow it, reads and writes go straight to the host's files and never reach the server.
func serveLoopback(source, dir string, passthrough bool) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM)
	root, err := gofuse.NewLoopbackRoot(source)
	if err != nil {
		log.Fatal(err)
	}
	second := time.Second
	opts := &gofuse.Options{AttrTimeout: &second, EntryTimeout: &second, NullPermissions: true}
	if !passthrough {
		opts.DisabledCapabilities = fuse.CAP_PASSTHROUGH
	}
	server, err := gofuse.Mount(dir, root, opts)
	if err != nil {
		log.Fatal(err)
	}
	log.Print("mounted ", dir)
	<-signals
	if err := server.Unmount(); err != nil {
		log.Fatal(err)
	}
}

var benchSteps = []struct{ name, script string }{
	{"untar", `tar xf "$BASE/tree.tar"`},
	{"find", "find . >/dev/null"},
	{"ls-lR", "ls -lR >/dev/null"},
	{"read-all", "find . -type f -exec cat {} + >/dev/null"},
	{"rm-rf", "rm -rf tree"},
	{"write-2GiB", "dd if=/dev/zero of=big bs=1M count=2048 conv=fsync"},
	{"read-2GiB", "dd if=big of=/dev/null bs=1M"},
}

// BenchmarkAgainstLoopback times each step after a new mount, and reports how many times faster TableFS is than
// go-fuse's loopback over the host's file system. The log has the best times, and those of the host itself.
func BenchmarkAgainstLoopback(b *testing.B) {
	type subject struct {
		*mount
		start func()
	}
	loopback := func(passthrough string) subject {
		m := newMount(b)
		m.skipFinalChecks = true
		return subject{m, func() { m.launch(exec.Command(bin(loopbackName), m.store, m.dir, passthrough)) }}
	}
	ours := newMount(b)
	subjects := [...]subject{{ours, ours.start}, loopback("true"), loopback("false"), {newMount(b), func() {}}}
	for _, s := range subjects {
		must(b, os.Mkdir(s.dir, 0o755))
		s.sh(fmt.Sprintf(`mkdir "$BASE/store"; tar -C %q --mode=u+w --transform='s,^\.,tree,S' -cf "$BASE/tree.tar" .`, s.goTree()))
	}
	best := make([][len(subjects)]time.Duration, len(benchSteps))
	for b.Loop() {
		for i, step := range benchSteps {
			for j, s := range subjects {
				s.sh(`sync -f "$BASE"`)
				s.start()
				start := time.Now()
				s.sh(step.script)
				if took := time.Since(start); best[i][j] == 0 || took < best[i][j] {
					best[i][j] = took
				}
				if i == len(benchSteps)-1 {
					s.sh("rm big")
				}
				if s.server != nil {
					s.stop()
				}
			}
		}
	}
	for i, step := range benchSteps {
		b.Logf("%-10s TableFS %6.3fs, loopback %6.3fs, without passthrough %6.3fs, host %6.3fs",
			step.name, best[i][0].Seconds(), best[i][1].Seconds(), best[i][2].Seconds(), best[i][3].Seconds())
		b.ReportMetric(best[i][1].Seconds()/best[i][0].Seconds(), "x/"+step.name)
	}
}
