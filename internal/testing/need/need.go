// Package need ends a test whose machine lacks something. The test is skipped, except in CI, where it fails: a skip
// there would pass for a success.
package need

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// Missing ends the test, and says what the machine lacks.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI must be able to run this test: %s", reason)
	}
	t.Skip(reason)
}

// Root ends the test unless root runs it.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "needs root")
	}
}

// Programs ends the test unless all of them are on the PATH.
func Programs(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Missing(t, "needs %s, which is not on the PATH", name)
		}
	}
}
