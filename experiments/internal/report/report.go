package report

import (
	"bytes"
	_ "embed" // for the page
	"encoding/base64"
	"fmt"
	"html/template"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/kvrangedb/kvr/experiments/internal/results"
)

// section is a part of the report. Its details are every figure of its studies.
type section struct {
	Title   string
	Charts  []*chart
	Tables  []*table
	Details []*table
}

// Report is the tables and charts for which some runs have results.
type Report struct {
	runs     *table
	problems []string
	sections []section
}

// New lays out the report. Where runs overlap, the later one stands.
func New(files ...*results.File) *Report {
	all := merge(files)
	r := &Report{runs: runsTable(files)}
	for _, f := range files {
		r.problems = slices.Concat(r.problems, f.Failures, f.Skipped)
	}
	for _, s := range all {
		if s.Unsettled {
			r.problems = append(r.problems, fmt.Sprintf("%s %s %s, %s: background work had not ended at the time limit", s.Study, s.Medium, s.System, s.Phase))
		}
	}
	add := func(title string, studies []string, charts []*chart, tables ...*table) {
		s := section{Title: title, Charts: slices.DeleteFunc(charts, func(c *chart) bool { return len(c.panels) == 0 })}
		for _, t := range tables {
			if len(t.Rows) > 0 {
				s.Tables = append(s.Tables, t.trim())
			}
		}
		for _, name := range studies {
			for _, medium := range media {
				if part := all.study(name).on(medium); len(part) > 0 {
					s.Details = append(s.Details, detailTable(name+", "+mediumLabel(medium), part))
				}
			}
		}
		if len(s.Tables)+len(s.Details) > 0 {
			r.sections = append(r.sections, s)
		}
	}
	const host, model = results.Host, results.Model
	add("Targets", []string{"uncached", "synced", "steady", "cached", "memory", "large", "events", "series", "adaptation"}, nil, targetTables(all)...)
	add("Peers", []string{"store", "overwrite"}, []*chart{headlineChart(all), storeChart(all), overwriteChart(all)},
		storeTable(all), loadCostTable(all), overwriteTable(all))
	add("YCSB", []string{"ycsb"}, []*chart{ycsbChart(all, host), ycsbChart(all, model)}, ycsbTable(all, host), ycsbTable(all, model))
	add("Growth", []string{"growth", "open"}, nil, growthTable(all), openTable(all))
	add("Range deletes", []string{"ranges"}, nil, rangesTable(all))
	add("The paper's ratios", nil, nil, claimsTable(all))
	add("Load, Get and scans", []string{"paper"},
		[]*chart{pointChart(all, model), pointChart(all, host), scanChart(all, model), scanChart(all, host), prefetchChart(all)},
		overtakingTable(all), listingTable(all),
		commandsTable("load, Get and scans of 20", all.study("paper").at(0, 20)))
	add("Record aging", []string{"aging"}, []*chart{agingChart(all, model), agingChart(all, host)}, agingTable(all),
		commandsTable("record aging", all.study("aging").phase("aging")))
	add("Range filter", []string{"filter"}, []*chart{filterChart(all)}, filterTable(all), filterSpeedTable(all))
	add("REMIX", []string{"remix"}, []*chart{remixChart(all)}, remixTable(all))
	add("TableFS", []string{"tablefs"}, []*chart{tablefsChart(all, model), tablefsChart(all, host)},
		tablefsTable(all, model), tablefsTable(all, host), commandsTable("TableFS", all.study("tablefs")))
	add("The mount", []string{"mount", "directory"}, []*chart{mountChart(all)}, mountTable(all), agedListingTable(all),
		directoriesTable(all))
	return r
}

func runsTable(files []*results.File) *table {
	t := &table{
		Title: "Runs", Head: []string{"Started", "Took", "Commit", "Machine", "Settings"},
		Note: "A figure is the median of the repeats and their rounds, and ± is half their range.",
	}
	for _, f := range files {
		m, s, index := f.Machine, f.Settings, "Pebble"
		if m.RocksDB {
			index = "RocksDB"
		}
		t.add(f.Started.Format("2006-01-02 15:04"), (time.Duration(f.Seconds) * time.Second).String(), f.Commit,
			fmt.Sprintf("%s, %d cores, %d GiB, %s, %s, %s, load %.1f at the start",
				m.Processor, m.Cores, m.Memory>>30, m.Kernel, m.FileSystem, m.Go, m.Load),
			fmt.Sprintf("scale %v, phases of %v, repeats %d, seed %d, model slowed %v times, WiscKey on %s on the host",
				s.Scale, s.Phase, s.Repeats, s.Seed, s.Slowdown, index))
	}
	return t
}

func detailTable(title string, all samples) *table {
	t := &table{Title: title, Head: []string{
		"System", "Case", "Phase", "A second", "Settling, s", "Median µs", "99th µs", "CPU µs each", "Peak MiB",
		"Device reads each", "Device writes each", "Read amp.", "Write amp.", "Moved by simkv", "Space amp.",
	}}
	type row struct {
		results.Case
		phase string
		x     float64
	}
	rowOf := func(s sample) row { return row{s.Case, s.Phase, s.X} }
	for _, r := range distinct(all, rowOf) {
		what, phase := number(float64(r.Records)), r.phase
		if r.ValueSize > 0 {
			what += " × " + bytesLabel(r.ValueSize)
		}
		if r.Variant != "" {
			what += ", " + r.Variant
		}
		if r.x != 0 {
			phase += " " + number(r.x)
		}
		t.add(append([]string{label(r.System), what, phase}, where(all, rowOf, r).cells(
			rate, func(s sample) float64 { return positive(s.SettleSeconds) }, p50, p99, cpuMicros, memoryMiB,
			deviceReads, deviceWrites, readAmp, writeAmp, movedAmp, spaceAmp)...)...)
	}
	return t.trim()
}

// Markdown writes the summary tables, and with details every figure.
func (r *Report) Markdown(w io.Writer, details bool) error {
	var out bytes.Buffer
	r.runs.markdown(&out)
	for _, s := range r.sections {
		for _, t := range s.Tables {
			t.markdown(&out)
		}
		for i := 0; details && i < len(s.Details); i++ {
			s.Details[i].markdown(&out)
		}
	}
	_, err := out.WriteTo(w)
	return err
}

//go:embed page.html
var pageSource string

// HTML writes one page that holds everything, and needs no network.
func (r *Report) HTML(path string) error {
	page, err := template.New("page").Funcs(template.FuncMap{"image": func(c *chart) (template.URL, error) {
		svg, err := c.svg()
		return template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg)), err
	}}).Parse(pageSource)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	err = page.Execute(&out, struct {
		Runs     *table
		Problems []string
		Sections []section
	}{r.runs, r.problems, r.sections})
	if err != nil {
		return err
	}
	return os.WriteFile(path, out.Bytes(), 0o644)
}

// Charts writes each chart to an SVG file in dir.
func (r *Report) Charts(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, s := range r.sections {
		for _, c := range s.Charts {
			svg, err := c.svg()
			if err == nil {
				err = os.WriteFile(filepath.Join(dir, c.Name+".svg"), svg, 0o644)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
