package main

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
)

// A sheet is figures under headings. As JSON it is an object of objects.
type sheet []section

type section struct {
	name string
	rows []row
}

type row struct {
	label, text string
	field       string
	value       json.RawMessage
}

type integer interface{ int | int64 | uint64 }

func newRow[V integer | float64 | string | bool](label, unit, text string, value V) row {
	encoded, err := marshal(value)
	if err != nil { // a ratio of nothing
		encoded, text = []byte("null"), "-"
	}
	return row{label, text, strings.ReplaceAll(label, " ", "_") + unit, encoded}
}

func plainRow[V int | string | bool](label string, v V) row {
	return newRow(label, "", fmt.Sprint(v), v)
}

func countRow[N integer](label string, n N) row {
	return newRow(label, "", humanize.Comma(int64(n)), n)
}

func sizeRow[N integer](label string, n N) row { return newRow(label, "_bytes", sizeText(int64(n)), n) }

func ratioRow(label string, x float64) row { return newRow(label, "", fmt.Sprintf("%.2f", x), x) }

// boundRow is a size whose 0 means that there is no bound, or that the device states none.
func boundRow(label string, n int64) row {
	r := sizeRow(label, n)
	if n == 0 {
		r.text = "no known bound"
	}
	return r
}

func (s sheet) print(o *output) {
	for _, section := range s {
		o.linef("%s", section.name)
		for _, r := range section.rows {
			if r.text != "" {
				o.linef("  %-26s %s", r.label, r.text)
			}
		}
	}
}

func (s sheet) MarshalJSON() ([]byte, error) {
	sections := map[string]map[string]json.RawMessage{}
	for _, section := range s {
		fields := map[string]json.RawMessage{}
		for _, r := range section.rows {
			fields[r.field] = r.value
		}
		sections[section.name] = fields
	}
	return marshal(sections)
}
