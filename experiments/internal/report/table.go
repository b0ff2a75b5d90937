package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// table has text in its cells, never markup.
type table struct {
	Title, Note string
	Head        []string
	Rows        [][]string
}

func (t *table) add(cells ...string) { t.Rows = append(t.Rows, cells) }

// trim drops the columns that have no figure, as when only some systems were run.
func (t *table) trim() *table {
	for column := len(t.Head) - 1; column >= 0; column-- {
		if !slices.ContainsFunc(t.Rows, func(row []string) bool { return row[column] != dash }) {
			t.Head = slices.Delete(t.Head, column, column+1)
			for i, row := range t.Rows {
				t.Rows[i] = slices.Delete(row, column, column+1)
			}
		}
	}
	return t
}

const dash = "–"

var markdownText = strings.NewReplacer("|", `\|`, "\n", " ", "<", `\<`, "*", `\*`, "`", "\\`", `\`, `\\`, "[", `\[`)

// markdown writes the table with its columns aligned, so that it also reads well on a terminal.
func (t *table) markdown(w io.Writer) {
	widths := make([]int, len(t.Head))
	var lines [][]string
	for _, row := range append([][]string{t.Head, make([]string, len(t.Head))}, t.Rows...) {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = markdownText.Replace(cell)
			widths[i] = max(widths[i], 3, utf8.RuneCountInString(cells[i]))
		}
		lines = append(lines, cells)
	}
	for i, width := range widths {
		lines[1][i] = strings.Repeat("-", width)
	}
	fmt.Fprintf(w, "### %s\n\n", markdownText.Replace(t.Title))
	if t.Note != "" {
		fmt.Fprintf(w, "%s\n\n", markdownText.Replace(t.Note))
	}
	for _, cells := range lines {
		for i, cell := range cells {
			fmt.Fprintf(w, "| %-*s ", widths[i], cell)
		}
		fmt.Fprintln(w, "|")
	}
	fmt.Fprintln(w)
}

// number has three significant digits, and k or M for thousands and millions.
func number(v float64) string {
	if math.IsNaN(v) || math.IsInf(v, 0) {
		return dash
	}
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64)
	suffix := ""
	switch {
	case v >= 1e6:
		v, suffix = v/1e6, "M"
	case v >= 1e4:
		v, suffix = v/1e3, "k"
	case math.Abs(v) < 1:
		v = math.Round(v*1000) / 1000
	}
	return strconv.FormatFloat(v, 'f', -1, 64) + suffix
}

// String is the median, with half the range of the repeats if there were several.
func (s spread) String() string {
	if s.high > s.low && s.median > 0 {
		return fmt.Sprintf("%s ±%.0f%%", number(s.median), 50*(s.high-s.low)/s.median)
	}
	return number(s.median)
}

// addPair adds a row that ends with two figures, and the second divided by the first.
func (t *table) addPair(first, second spread, titles ...string) {
	t.add(append(titles, first.String(), second.String(), number(second.median/first.median))...)
}

func bytesLabel(size int) string { return strconv.Itoa(size) + " B" }
