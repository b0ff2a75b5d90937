package scheme

import "testing"

func TestSplit(t *testing.T) {
	Register("own2026")
	for location, want := range map[string][2]string{
		"store":               {"sim", "store"},
		"/a/b:c":              {"sim", "/a/b:c"},
		"./mem:":              {"sim", "./mem:"},
		"c:store":             {"sim", "c:store"},
		"100%?":               {"sim", "100%25%3F"},
		"b-2026-12-24T18:00Z": {"sim", "b-2026-12-24T18:00Z"},
		"b-20261224:full":     {"sim", "b-20261224:full"},
		"daily-09:30":         {"sim", "daily-09:30"},
		"db-01:5432":          {"db-01", "5432"},
		"own2026:x":           {"own2026", "x"},
		"mem:":                {"mem", ""},
		"sim:a%20b?x=y":       {"sim", "a%20b?x=y"},
		"redis-cluster://h:":  {"redis-cluster", "//h:"},
	} {
		if scheme, address := Split(location); [2]string{scheme, address} != want {
			t.Errorf("%q splits into %q and %q, want %q", location, scheme, address, want)
		}
	}
}
