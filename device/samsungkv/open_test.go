//go:build linux && cgo

package samsungkv

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

func wantRefusal(t *testing.T, path string, advice ...string) {
	t.Helper()
	dev, err := Open(path, device.OpenOrCreate)
	if err == nil {
		dev.Close()
		t.Fatalf("%s opened, want an error with %q", path, advice)
	}
	for _, words := range advice {
		if !strings.Contains(err.Error(), words) {
			t.Errorf("the error %q lacks %q", err, words)
		}
	}
}

func TestWrongLibrary(t *testing.T) {
	node := writeFile(t, "node", "")
	t.Setenv("KVSSD_LIBRARY", filepath.Join(t.TempDir(), "absent.so"))
	wantRefusal(t, node, "cannot load", "absent.so", "set KVSSD_LIBRARY")

	useLibrary(t, "old", writeFile(t, "old.c", "int kvs_store_tuple(void) { return 0; }"))
	wantRefusal(t, node, "older KV API 1.2", "build version 1.6")

	useLibrary(t, "other", writeFile(t, "other.c", "int other(void) { return 0; }"))
	wantRefusal(t, node, "lacks the function kvs_store_kvp_async")

	useLibrary(t, "double", "testdata/double.c")
	wantRefusal(t, emulatorPrefix, "not the emulator's build")

	useLibrary(t, "emulator", "-DEMULATOR", "testdata/double.c")
	wantRefusal(t, node, "keeps nothing", "kernel driver")
}

func TestWrongNode(t *testing.T) {
	wantRefusal(t, newDrive(t, "nodriver"), "KVS_ERR_SYS_IO", "nvme module", "CAP_SYS_ADMIN")
	wantRefusal(t, newDrive(t, "")+"-absent", "no such file", "check the name")
	for _, path := range []string{"", "a\x00b", strings.Repeat("x", 256)} {
		if _, err := Open(path, device.OpenOrCreate); !errors.Is(err, device.ErrLocation) {
			t.Errorf("path %q: %v", path, err)
		}
	}
}

func TestTooManyDescriptors(t *testing.T) {
	path := newDrive(t, "")
	for range 1024 {
		file, err := os.Open(path)
		if err != nil {
			t.Skipf("cannot open enough files: %v", err)
		}
		defer file.Close()
	}
	wantRefusal(t, path, "descriptors past 1023")
}

func TestEmulatorConfig(t *testing.T) {
	useLibrary(t, "emulator", "-DEMULATOR", "testdata/double.c")
	parent := t.TempDir()
	must(t, os.Mkdir(filepath.Join(parent, "work"), 0o700))
	t.Chdir(filepath.Join(parent, "work"))
	t.Setenv("KVSSD_EMU_CONFIGFILE", "")
	wantRefusal(t, emulatorPrefix, "../kvssd_emul.conf", "set KVSSD_EMU_CONFIGFILE")

	const good = "[ general ]\n  # polling = true\n  keylen_fixed = false\n"
	for config, advice := range map[string]string{
		"[general]\n":                               "keylen_fixed = false",
		"[other]\nkeylen_fixed = false":             "keylen_fixed = false",
		good + "polling = TRUE":                     "hangs",
		good + "capacity = lots":                    "MB or GB",
		good + "[iops_model]\nparameters = 1.5, no": "iops_model",
	} {
		t.Setenv("KVSSD_EMU_CONFIGFILE", writeFile(t, "conf", config))
		wantRefusal(t, emulatorPrefix, advice)
	}

	overrides := "[aio]\nqueue_depth=7\n[emu]\ncfg_file=" + writeFile(t, "conf", good+"capacity = 10GB")
	t.Setenv("KVSSD_QUEUE_DEPTH", "9")
	fromVariable := queueDepth()
	must(t, os.WriteFile(environmentFile, []byte(overrides), 0o600))
	must(t, checkEmulatorConfig())
	if fromFile := queueDepth(); fromVariable != 9 || fromFile != 7 {
		t.Errorf("the queue depths are %d and %d, want 9 and 7", fromVariable, fromFile)
	}
}
