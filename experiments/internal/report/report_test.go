package report

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

func loaded(study string, medium results.Medium, system string, ops int64) sample {
	return sample{Case: results.Case{Study: study, Medium: medium, System: system, ValueSize: 1000}, Phase: "load", Ops: ops, Seconds: 1}
}

func wantRows(t *testing.T, r *Report, rows ...string) {
	t.Helper()
	var out strings.Builder
	if err := r.Markdown(&out, false); err != nil {
		t.Fatal(err)
	}
	tables := regexp.MustCompile(" +").ReplaceAllString(out.String(), " ")
	for _, row := range rows {
		if !strings.Contains(tables, row) {
			t.Errorf("no row %q in:\n%s", row, tables)
		}
	}
}

func TestRatiosAreToTheBestPeerOfOneRun(t *testing.T) {
	const host = results.Host
	older := &results.File{Samples: []sample{loaded("store", host, systems.RocksDB, 9000)}}
	newer := &results.File{Samples: []sample{
		loaded("store", host, systems.Ours, 900), loaded("store", host, systems.Ours, 1100),
		loaded("store", host, systems.Pebble, 200), loaded("store", host, systems.Badger, 400),
		loaded("store", host, systems.Device, 2000),
	}}
	wantRows(t, New(older, newer), "| 1000 B | Load | 1000 ±10% | 200 | 400 | 2000 | 2.5 | 2.5 | 0.5 |")
}

func TestRatiosKeepToOneMediumAndCountBackgroundWork(t *testing.T) {
	lagging := loaded("paper", results.Model, systems.RocksKV, 100)
	lagging.SettleSeconds = 1
	wantRows(t, New(&results.File{Samples: []sample{
		loaded("paper", results.Model, systems.Ours, 500), lagging,
		loaded("paper", results.Host, systems.Ours, 9000), loaded("paper", results.Host, systems.WiscKey, 3000),
	}}), "| Load against RocksKV, 1000 B | 14 | 10 | – |", "| Load against WiscKey, 1000 B | 1.3 | – | 3 |")
}

func TestTextStaysText(t *testing.T) {
	r := New(&results.File{Commit: "a|<b>", Failures: []string{"<script>"}})
	wantRows(t, r, `a\|\<b>`)
	path := filepath.Join(t.TempDir(), "report.html")
	if err := r.HTML(path); err != nil {
		t.Fatal(err)
	}
	if page, _ := os.ReadFile(path); !strings.Contains(string(page), "&lt;script&gt;") || strings.Contains(string(page), "<b>") {
		t.Errorf("the page has markup from the results:\n%s", page)
	}
}

func TestTargetsAreJudgedAgainstTheSystemsThatTheyName(t *testing.T) {
	in := func(study, phase, system string, ops int64, peak float64) sample {
		s := loaded(study, results.Host, system, ops)
		s.Phase, s.Host.DiskRead, s.Extra = phase, 4096*ops, map[string]float64{results.PeakStored: peak * (1 << 20)}
		return s
	}
	wantRows(t, New(&results.File{Samples: []sample{
		in("uncached", "get", systems.Ours, 500, 0), in("uncached", "get", systems.Pebble, 100, 0),
		in("uncached", "get", systems.RocksDB, 400, 0), in("uncached", "get", systems.LMDB, 900, 0),
		in("steady", "overwrite", systems.Ours, 100, 30), in("steady", "overwrite", systems.Pebble, 100, 20),
		in("cached", "get", systems.Ours, 100, 0),
	}}),
		"| Uncached Get, 16 clients | 500 | RocksDB | 400 | 1.25 | ≥ 1.2 | yes |",
		"| KiB read from the disk for one | 4 | – | – | – | ≤ 8 | yes |",
		"| Overwrites: peak disk, MiB | 30 | Pebble | 20 | 1.5 | ≤ 1 | no |",
		"| 1000 B: cached Get | 100 | – | – | – | ≥ 1 | – |")
}
