package need

import (
	"runtime"
	"testing"
)

// An outcome records how a test was ended.
type outcome struct {
	testing.TB
	ended chan string
}

func (o outcome) Skip(...any)           { o.ended <- "skipped"; runtime.Goexit() }
func (o outcome) Fatalf(string, ...any) { o.ended <- "failed"; runtime.Goexit() }

func TestOnlyCIFails(t *testing.T) {
	for ci, want := range map[string]string{"": "skipped", "true": "failed"} {
		t.Setenv("CI", ci)
		o := outcome{t, make(chan string, 1)}
		go func() {
			Programs(o, "a program that no machine has")
			o.ended <- "went on"
		}()
		if got := <-o.ended; got != want {
			t.Errorf("with CI=%s the test %s", ci, got)
		}
	}
}
