package main

import "github.com/spf13/cobra"

type compacted struct {
	Before int64 `json:"used_bytes_before"`
	After  int64 `json:"used_bytes_after"`
}

func (c compacted) print(o *output) {
	o.linef("compacted: %s in use, from %s", sizeText(c.After), sizeText(c.Before))
}

func compactVerb(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compact LOCATION",
		Short: "Give back free space, and put values in key order",
		Long: `Make a store as small, and as quick to scan, as it can be. If this is interrupted, what was done
stays. The store may be mounted, and LOCATION may be its mount point.`,
		Example:    "  kvrangedb compact store",
		SuggestFor: []string{"gc", "vacuum"},
	}
	return a.verb(cmd, 1, 1, func([]string) error {
		var result compacted
		err := a.withManaged(forChanging, func(store managed) error {
			before, err := store.Stats(a.ctx)
			if err != nil {
				return err
			}
			if err := withProgress("compacting", func(*tally) error { return store.Compact(a.ctx) }); err != nil {
				return err
			}
			after, err := store.Stats(a.ctx)
			result = compacted{before.Store.Space.Used, after.Store.Space.Used}
			return err
		})
		if err != nil {
			return err
		}
		return a.out.report(result)
	})
}
