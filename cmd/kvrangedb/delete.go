package main

import (
	"math"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/kvrangedb"
)

func deleteVerb(a *app) *cobra.Command {
	given, writer := operands{app: a}, keyWriter{app: a}
	var keyFile string
	cmd := &cobra.Command{
		Use:        "delete LOCATION KEY...",
		Short:      "Remove keys",
		Long:       "Remove keys, all or none. A key that is absent is no error.",
		Example:    "  kvrangedb delete store user/ada user/alan",
		SuggestFor: []string{"rm", "remove"},
	}
	given.addFlags(cmd)
	writer.addFlags(cmd)
	addKeyFileFlag(cmd, &keyFile)
	return a.verb(cmd, 1, math.MaxInt, func(args []string) error {
		var batch kvrangedb.Batch
		for i := range max(1, len(args)-1) {
			key, err := given.take(keyDatum, keyFile, args[1+i:])
			if err != nil {
				return err
			}
			batch.Delete(key)
		}
		if err := writer.write(func(db *kvrangedb.DB) error { return db.Apply(&batch) }); err != nil {
			return err
		}
		return a.out.report(written{batch.Len()})
	})
}
