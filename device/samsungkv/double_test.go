//go:build linux && cgo

package samsungkv

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

// buildDir holds the libraries that the tests build, and their lock files.
var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "samsungkv-test-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	drive.LockDir = buildDir
	m.Run()
}

// useLibrary points KVSSD_LIBRARY at a library that the C compiler makes from arguments, once for each name.
func useLibrary(t testing.TB, name string, arguments ...string) {
	t.Helper()
	path := filepath.Join(buildDir, name+".so")
	if _, err := os.Stat(path); err != nil {
		cc := strings.Fields(cmp.Or(os.Getenv("CC"), "cc"))
		arguments = append(append(cc[1:], "-shared", "-fPIC", "-pthread", "-Wall", "-o", path), arguments...)
		if output, err := exec.Command(cc[0], arguments...).CombinedOutput(); err != nil {
			t.Fatalf("building %s: %v\n%s", name, err, output)
		}
	}
	t.Setenv("KVSSD_LIBRARY", path)
	t.Setenv("KVSSD_QUEUE_DEPTH", "")
}

func writeFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// newDrive returns the path of a new drive of the test double. See testdata/double.c for the set-up.
func newDrive(t testing.TB, setUp string) string {
	t.Helper()
	useLibrary(t, "double", "testdata/double.c")
	return writeFile(t, "node", setUp)
}

func mustOpen(t testing.TB, path string, mode device.Mode) device.Device {
	t.Helper()
	dev, err := device.Open("samsung:"+path, mode)
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	return dev
}

func openDouble(t testing.TB, setUp string) device.Device {
	t.Helper()
	return mustOpen(t, newDrive(t, setUp), device.OpenOrCreate)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
