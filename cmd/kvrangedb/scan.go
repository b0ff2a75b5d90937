package main

import (
	"bytes"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/jsonl"
	"github.com/kvrangedb/kvr/cmd/internal/printable"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func scanVerb(a *app) *cobra.Command {
	var s selection
	cmd := &cobra.Command{
		Use:   "scan LOCATION",
		Short: "List keys and values in order",
		Long: `List keys and values in the order of their bytes: one line for each, with a tab between the two.
Control bytes and backslashes are escaped, and --escaped reads them back. With --json the
lines are those of dump.`,
		Example: `  kvrangedb scan store --prefix user/ --keys-only
  kvrangedb scan store --from log/2024-01 --to log/2024-02
  kvrangedb scan store --reverse --limit 10`,
		SuggestFor: []string{"ls", "list", "range"},
	}
	s.addFlags(a, cmd)
	cmd.Flags().BoolVarP(&s.reverse, "reverse", "r", false, "start from the last key")
	cmd.Flags().IntVarP(&s.limit, "limit", "n", 0, "stop after `N` keys")
	cmd.Flags().BoolVarP(&s.keysOnly, "keys-only", "k", false, "read and print no values")
	return a.verb(cmd, 1, 1, func([]string) error {
		if s.limit < 0 {
			return usagef("--limit is negative; give a number of keys, or leave it out for all")
		}
		return s.walk(func(r jsonl.Record, _ int64) error {
			if a.out.json {
				return jsonl.Write(a.out.Writer, r, s.keysOnly)
			}
			printable.WriteField(a.out.Writer, r.Key)
			if !s.keysOnly {
				_ = a.out.WriteByte('\t')
				printable.WriteField(a.out.Writer, r.Value)
			}
			return a.out.WriteByte('\n') // the writer keeps its first error
		})
	})
}

// selection is the records that scan or dump visits.
type selection struct {
	operands
	prefix, from, to  string
	limit             int
	reverse, keysOnly bool
}

func (s *selection) addFlags(a *app, cmd *cobra.Command) {
	s.app = a
	s.operands.addFlags(cmd)
	cmd.Flags().StringVarP(&s.prefix, "prefix", "p", "", "only keys that start with `PREFIX`")
	cmd.Flags().StringVar(&s.from, "from", "", "only this `KEY` and those above it")
	cmd.Flags().StringVar(&s.to, "to", "", "only keys below this `KEY`")
}

func (s *selection) iterOptions() (opts *kvrangedb.IterOptions, err error) {
	opts = &kvrangedb.IterOptions{KeysOnly: s.keysOnly, ScanLength: s.limit}
	for bound, text := range map[*[]byte]string{&opts.Prefix: s.prefix, &opts.LowerBound: s.from, &opts.UpperBound: s.to} {
		if text != "" {
			if *bound, err = s.parse(keyDatum, text); err != nil {
				return nil, err
			}
		}
	}
	if opts.UpperBound != nil && bytes.Compare(opts.LowerBound, opts.UpperBound) > 0 {
		return nil, usagef("--from is above --to; swap them, since --from is the lower bound in either direction")
	}
	return opts, nil
}

// walk calls visit with each record, which is valid until it returns, and about how many the store has.
func (s *selection) walk(visit func(r jsonl.Record, total int64) error) error {
	opts, err := s.iterOptions()
	if err != nil {
		return err
	}
	left := math.MaxInt
	if s.cmd.Flags().Changed("limit") {
		left = s.limit
	}
	return s.withStore(forReading, func(db *kvrangedb.DB) error {
		it, err := db.NewIter(opts)
		if err != nil {
			return err
		}
		defer it.Close()
		step, total := it.Next, db.Stats().Index.Entries
		if s.reverse {
			step = it.Prev
		}
		for ; left > 0 && step(); left-- {
			r := jsonl.Record{Key: it.Key(), Tag: it.Tag()}
			if !s.keysOnly {
				if r.Value, err = it.Value(); err != nil {
					return fmt.Errorf("stopped at key %.200q: %w", r.Key, err)
				}
			}
			if err := visit(r, total); err != nil {
				return err
			}
			if err := s.ctx.Err(); err != nil {
				return err
			}
		}
		return it.Err()
	})
}
