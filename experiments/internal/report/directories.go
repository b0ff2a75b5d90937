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

func directoriesTable(all samples) *table {
	all = all.study("directory")
	dirs := distinct(all, variantOf)
	t := &table{
		Title: "A tree of " + number(all.median(keysOf)) + " entries, fresh and aged", Head: append([]string{"Figure"}, dirs...),
		Note: "A listing's time is the median of its passes, ± half their range. Its device reads are those of the pass that " +
			"made most, and only TableFS tells them.",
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
	for _, fresh := range listingPrograms {
		aged, reads := fresh+" aged", extra(results.ReadsPerDirectory)
		add(fresh+", fresh, ms", func(d samples) string { return d.phase(fresh).spread(millis).String() })
		add(fresh+", aged, ms", func(d samples) string { return d.phase(aged).spread(millis).String() })
		add(fresh+", aged ÷ fresh", func(d samples) string { return number(d.phase(aged).median(millis) / d.phase(fresh).median(millis)) })
		add(fresh+", fresh, device reads a directory", func(d samples) string { return number(d.phase(fresh).spread(reads).high) })
		add(fresh+", aged, device reads a directory", func(d samples) string { return number(d.phase(aged).spread(reads).high) })
	}
	return t
}
