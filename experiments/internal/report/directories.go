package report

import (
	"bytes"
	"io"
	"strings"

	"github.com/kvrangedb/kvr/experiments/internal/results"
)

// Aging writes the directories of one run side by side, as Markdown.
func Aging(w io.Writer, file *results.File) error {
	var out bytes.Buffer
	if t := directoriesTable(file.Samples); len(t.Rows) > 0 {
		t.trim().markdown(&out)
	}
	_, err := out.WriteTo(w)
	return err
}

var listingPrograms = []string{"find", "ls -lR"}

func isFirstPass(s sample) bool { return s.Round == 1 }

func (all samples) firstPass() samples   { return where(all, isFirstPass, true) }
func (all samples) laterPasses() samples { return where(all, isFirstPass, false) }

func directoriesTable(all samples) *table {
	all = all.study("directory")
	dirs := distinct(all, variantOf)
	t := &table{
		Title: "A tree of " + number(all.median(keysOf)) + " entries, fresh and aged", Head: append([]string{"Figure"}, dirs...),
		Note: "Later passes are a median, ± half their range, and the ratio is that of the medians of all passes. Device reads " +
			"are those of the first pass, and only TableFS tells them.",
	}
	add := func(title string, cell func(samples) string) {
		row := []string{title}
		for _, dir := range dirs {
			row = append(row, cell(all.variant(dir)))
		}
		if strings.Trim(strings.Join(row[1:], ""), dash) != "" {
			t.add(row...)
		}
	}
	add("Creates a second", func(d samples) string { return d.phase("load").spread(rate).String() })
	add("Aging, changes a second", func(d samples) string { return d.phase("aging").summed().spread(rate).String() })
	for _, program := range listingPrograms {
		for _, state := range []string{"fresh", "aged"} {
			title, phase := program+", "+state, strings.TrimSuffix(program+" "+state, " fresh")
			add(title+": first pass, ms", func(d samples) string { return d.phase(phase).firstPass().spread(millis).String() })
			add(title+": later passes, ms", func(d samples) string { return d.phase(phase).laterPasses().spread(millis).String() })
			add(title+": device reads a directory", func(d samples) string {
				return d.phase(phase).firstPass().spread(extra(results.ReadsPerDirectory)).String()
			})
		}
		add(program+", aged ÷ fresh", func(d samples) string {
			return number(d.phase(program+" aged").median(millis) / d.phase(program).median(millis))
		})
	}
	return t
}
