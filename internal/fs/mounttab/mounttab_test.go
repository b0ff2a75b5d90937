package mounttab

import (
	"errors"
	"os"
	"testing"
)

func TestSpellingsOfALocation(t *testing.T) {
	dir := RealPath(t.TempDir())
	t.Chdir(dir)
	if err := errors.Join(os.MkdirAll("real/deep", 0o755), os.Symlink("real/deep", "link"), os.Symlink("loop", "loop")); err != nil {
		t.Fatal(err)
	}
	for location, want := range map[string][2]string{
		"link/../new/":                     {dir + "/real/new", dir + "/real/new"},
		"loop":                             {dir + "/loop", dir + "/loop"},
		"100%?":                            {dir + "/100%?", dir + "/100%?"},
		"sim:a%3Fb?capacity=1GiB":          {dir + "/a?b", "sim:" + dir + "/a%3Fb?capacity=1GiB"},
		`array:a\,b,redis://me:p@example`:  {"array:" + dir + `/a\,b,redis://example`, "array:" + dir + `/a\,b,redis://me:p@example`},
		"mem:":                             {"mem:", "mem:"},
		"redis://example?x=y&prefix=a":     {"redis://example?prefix=a", "redis://example?x=y&prefix=a"},
		"redis://me:p@ss@example:1/2?x=yz": {"redis://example:1/2", "redis://me:p@ss@example:1/2?x=yz"},
	} {
		if got := [2]string{Source(location), Absolute(location)}; got != want {
			t.Errorf("%s: got %q, want %q", location, got, want)
		}
	}
}
