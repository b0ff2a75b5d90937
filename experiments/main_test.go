package main

import (
	"bytes"
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/runner"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/internal/testing/need"
)

func TestMain(m *testing.M) {
	if status, isChild := runner.RunChild(); isChild {
		os.Exit(status)
	}
	os.Exit(m.Run())
}

func execute(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := newCommand()
	cmd.SetArgs(args)
	cmd.SetOut(&stdout)
	cmd.SetErr(&stderr)
	err := cmd.ExecuteContext(t.Context())
	return stdout.String(), err
}

// runTiny returns the results, and the directory that they are in.
func runTiny(t *testing.T, args ...string) (*results.File, string) {
	t.Helper()
	out, data := t.TempDir(), t.TempDir()
	if _, err := execute(t, append([]string{"run", "--scale", "tiny", "--repeats", "1", "--out", out, "--dir", data}, args...)...); err != nil {
		t.Fatal(err)
	}
	if left, err := os.ReadDir(data); err != nil || len(left) > 0 {
		t.Errorf("the run left %v behind (%v)", left, err)
	}
	file, err := results.Read(filepath.Join(out, "results.json"))
	if err != nil {
		t.Fatal(err)
	}
	return file, out
}

var charted = []string{"store", "overwrite", "ycsb", "paper", "aging", "filter", "remix", "tablefs", "mount"}

func TestEveryStudy(t *testing.T) {
	if testing.Short() {
		t.Skip("starts over a hundred processes")
	}
	for _, s := range study.All {
		t.Run(s.Name, func(t *testing.T) {
			t.Parallel()
			file, out := runTiny(t, "--study", s.Name)
			if len(file.Skipped) > 0 {
				need.Missing(t, "%s", file.Skipped)
			}
			for _, c := range s.Cases(file.Settings.Scale) {
				c.Study = s.Name
				_, err := systems.Find(c.System)
				absent := err != nil && !slices.Contains(study.OtherSystems, c.System)
				if c.System == study.Directory {
					c.Variant = file.Samples[0].Variant // it names the directory
				}
				if slices.ContainsFunc(file.Samples, func(s results.Sample) bool { return s.Case == c }) == absent {
					t.Errorf("%+v: the build lacks it is %v, and the results say otherwise", c, absent)
				}
			}
			for _, sample := range file.Samples {
				if sample.Ops == 0 || sample.Seconds <= 0 || sample.P50 > sample.P99 {
					t.Errorf("implausible sample %+v", sample)
				}
			}
			checkReport(t, out, slices.Contains(charted, s.Name))
		})
	}
}

func checkReport(t *testing.T, out string, hasCharts bool) {
	t.Helper()
	tables, err := execute(t, "report", filepath.Join(out, "results.json"), "--out", out, "--charts", out)
	if err != nil || strings.Count(tables, "### ") < 2 || strings.Contains(tables, "NaN") {
		t.Fatalf("%v, with the tables:\n%s", err, tables)
	}
	charts, _ := filepath.Glob(filepath.Join(out, "*.svg"))
	for _, path := range charts {
		svg, _ := os.ReadFile(path)
		if err := xml.Unmarshal(svg, new(struct{})); err != nil || bytes.Contains(svg, []byte("NaN")) {
			t.Errorf("%s is not a sound chart: %v", path, err)
		}
	}
	page, _ := os.ReadFile(filepath.Join(out, "report.html"))
	if images := bytes.Count(page, []byte(`src="data:image/svg`)); images != len(charts) || images > 0 != hasCharts {
		t.Errorf("the page has %d images, for %d charts", images, len(charts))
	}
}

func TestRepeatsAlternateAndLeaveProfiles(t *testing.T) {
	file, out := runTiny(t, "--study", "overwrite", "--sizes", "1000", "--systems", "kvr-pk-pf,device", "--repeats", "2", "--profile", "device")
	var order []string
	for _, s := range file.Samples {
		if s.Phase == "load" {
			order = append(order, s.System)
		}
	}
	if want := []string{systems.Ours, systems.Device, systems.Device, systems.Ours}; !slices.Equal(order, want) {
		t.Errorf("ran %v, want %v", order, want)
	}
	if profiles, _ := filepath.Glob(filepath.Join(out, "*.prof")); len(profiles) != 2 {
		t.Errorf("profiles: %v, want one for each of the device's two phases", profiles)
	}
}

func TestBadInputIsNamed(t *testing.T) {
	dir := t.TempDir()
	notResults := filepath.Join(dir, "other.json")
	if err := os.WriteFile(notResults, []byte(`{"Version": 99}`), 0o600); err != nil {
		t.Fatal(err)
	}
	for want, args := range map[string][]string{
		`unknown study "nope"`:  {"run", "--study", "nope"},
		`unknown system "nope"`: {"run", "--systems", "nope"},
		"--scale":               {"run", "--scale", "NaN"},
		"--repeats":             {"run", "--repeats", "0"},
		"--bytes":               {"run", "--bytes", "lots"},
		"--medium":              {"run", "--medium", "tape"},
		"--tree":                {"run", "--tree", notResults},
		"no job":                {"run", "--study", "store", "--sizes", "7"},
		"free memory":           {"run", "--study", "paper", "--medium", "model", "--scale", "1000"},
		"no regular file":       {"run", "--study", "directory", "--scale", "tiny", "--tree", t.TempDir()},
		"version 99":            {"report", notResults},
	} {
		if _, err := execute(t, append(args, "--out", dir)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want an error with %q", args, err, want)
		}
	}
}

func TestAgeComparesDirectoriesAndLeavesNothing(t *testing.T) {
	first, second, calls := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "calls")
	table, err := execute(t, "age", first, second, "--entries", "200", "--before", `echo "$1" >>`+calls)
	if err != nil {
		t.Fatal(err)
	}
	for _, dir := range []string{first, second} {
		mount, err := study.MountOf(dir)
		if left, _ := os.ReadDir(dir); err != nil || len(left) > 0 || !strings.Contains(table, dir+" ("+mount.Type+")") {
			t.Errorf("%s has %v left, or no column (%v):\n%s", dir, left, err, table)
		}
	}
	if !strings.Contains(table, "ls -lR, aged ÷ fresh") || strings.Contains(table, "device reads a directory") {
		t.Errorf("want the aged listings, and no device reads:\n%s", table)
	}
	// Two programs list the tree five times each, fresh and aged, and the directories take turns.
	if got, _ := os.ReadFile(calls); string(got) != strings.Repeat(first+"\n"+second+"\n", 2*5*2) {
		t.Errorf("the listings came in this order:\n%s", got)
	}
}

func TestAgeNamesBadInput(t *testing.T) {
	dir := t.TempDir()
	for want, args := range map[string][]string{
		"at least 1 arg":  {},
		"no such file":    {filepath.Join(dir, "absent")},
		"not a directory": {os.DevNull},
		"named twice":     {dir, dir + "/"},
		"--entries":       {dir, "--entries", "0"},
		"--before":        {dir, "--entries", "200", "--before", "false"},
	} {
		if _, err := execute(t, append([]string{"age"}, args...)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want an error with %q", args, err, want)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("a failed run left %v", left)
	}
}

func TestLargeStudyTakesItsSizeFromTheUser(t *testing.T) {
	file, _ := runTiny(t, "--study", "large", "--systems", systems.Ours, "--bytes", "2MB")
	if load := file.Samples[0]; load.Ops != 2_000_000/1016 || load.Live > 2_000_000 {
		t.Errorf("loaded %d records, of %d bytes", load.Ops, load.Live)
	}
}
