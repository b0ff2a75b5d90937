package main

import (
	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/jsonl"
)

func dumpVerb(a *app) *cobra.Command {
	var s selection
	cmd := &cobra.Command{
		Use:   "dump LOCATION",
		Short: "Print records as JSON Lines",
		Long: `Print records as JSON Lines, which load reads back exactly. A line has the fields key, value
and, if there is one, tag. Bytes that are not UTF-8 go in key_base64, value_base64 or tag_base64.`,
		Example: `  kvrangedb dump store > store.jsonl
  kvrangedb dump store --prefix user/ | kvrangedb load users`,
		SuggestFor: []string{"export"},
	}
	s.addFlags(a, cmd)
	return a.verb(cmd, 1, 1, func([]string) error {
		dump := func(t *tally) error {
			var done int64
			return s.walk(func(r jsonl.Record, total int64) error {
				if done++; s.prefix+s.from+s.to == "" {
					t.set(done, total)
				}
				return jsonl.Write(a.out.Writer, r, false)
			})
		}
		if !a.out.isFile { // the records, or whatever a pipe makes of them, may be on the terminal
			return dump(new(tally))
		}
		return withProgress("dumping", dump)
	})
}
