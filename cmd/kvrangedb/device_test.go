//go:build linux

package main

import (
	"testing"

	"github.com/kvrangedb/kvr/device/devicetest"
)

func (sh shell) deviceUsage() any {
	return decode[figures](sh, sh.run("device", "s", "--json"))["usage"]["used_bytes"]
}

func TestDeviceTestsLeaveNothing(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(10, 10))
	before := sh.deviceUsage()
	found := decode[figures](sh, sh.run("device", "s", "--test", "--speed", "--json"))
	for _, check := range devicetest.Checks() {
		if got := found["conformance"][check.Name]; got != "ok" {
			t.Errorf("%s: %v", check.Name, got)
		}
	}
	if rate, _ := found["speed"]["reads_per_second"].(float64); rate <= 0 || found["limits"]["max_key_bytes"] != 16.0 {
		t.Errorf("got %v", found)
	}
	if after := sh.deviceUsage(); after != before {
		t.Errorf("usage went from %v to %v", before, after)
	}
	sh.prints(records(10, 10), "dump", "s")
	sh.contains(sh.run("device", "mem:?profile=pm983"), "255 B", "no known bound")
	sh.command("device", "mem:?capacity=1MiB", "--test").ends(exitCannotWrite, "the suite needs room")
}

func TestInterruptedDeviceTestsLeaveNothing(t *testing.T) {
	sh := newShell(t)
	sh.run("put", "s", "k", "v")
	before := sh.deviceUsage()
	for option, label := range map[string]string{"--test": "testing", "--speed": "measuring"} {
		p := sh.command("device", "sim:s?profile=pm983&slowdown=10", option)
		screen := p.onTerminal()
		screen.interruptAt(sh, label)
		sh.contains(screen.final(p, exitInterrupted), "interrupted")
		if after := sh.deviceUsage(); after != before {
			t.Errorf("%s: usage went from %v to %v", option, before, after)
		}
	}
}
