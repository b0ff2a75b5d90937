package scheme

import "testing"

func TestSplit(t *testing.T) {
	for location, want := range map[string][2]string{
		"store":              {"sim", "store"},
		"/a/b:c":             {"sim", "/a/b:c"},
		"./mem:":             {"sim", "./mem:"},
		"c:store":            {"sim", "c:store"},
		"100%?":              {"sim", "100%25%3F"},
		"mem:":               {"mem", ""},
		"sim:a%20b?x=y":      {"sim", "a%20b?x=y"},
		"redis-cluster://h:": {"redis-cluster", "//h:"},
	} {
		if scheme, address := Split(location); [2]string{scheme, address} != want {
			t.Errorf("%q splits into %q and %q, want %q", location, scheme, address, want)
		}
	}
}
