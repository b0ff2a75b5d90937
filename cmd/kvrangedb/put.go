package main

import (
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// written is the result of put and delete, which succeed in silence.
type written struct {
	Keys int `json:"keys"`
}

func (written) print(*output) {}

func putVerb(a *app) *cobra.Command {
	given, writer := operands{app: a}, keyWriter{app: a, creates: true}
	var keyFile, valueFile, tagText string
	cmd := &cobra.Command{
		Use:   "put LOCATION KEY VALUE",
		Short: "Set the value of a key",
		Long:  "Set the value of a key, making the store if there is none. The write is durable on success.",
		Example: `  kvrangedb put store user/ada 1815
  kvrangedb put store photo/1 --value-file photo.jpg
  date | kvrangedb put store now -f -
  kvrangedb put store -- balance -5`,
		SuggestFor: []string{"set", "add", "write"},
	}
	given.addFlags(cmd)
	writer.addFlags(cmd)
	addKeyFileFlag(cmd, &keyFile)
	cmd.Flags().StringVarP(&valueFile, "value-file", "f", "", "take the value's exact bytes from this `FILE`; - is standard input")
	cmd.Flags().StringVar(&tagText, "tag", "", "keep this `TAG`, of up to 16 bytes, beside the key")
	return a.verb(cmd, 1, 3, func(args []string) error {
		if keyFile == "-" && valueFile == "-" {
			return usagef("standard input cannot give both the key and the value; put one in a file")
		}
		keyArgs, valueArgs := args[1:min(2, len(args))], args[min(2, len(args)):]
		if keyFile != "" && len(args) == 2 {
			keyArgs, valueArgs = nil, keyArgs
		}
		key, err := given.take(keyDatum, keyFile, keyArgs)
		if err != nil {
			return err
		}
		tag, err := given.parse(tagDatum, tagText)
		if err != nil {
			return err
		}
		value, err := given.take(valueDatum, valueFile, valueArgs)
		if err != nil {
			return err
		}
		var batch kvrangedb.Batch
		batch.PutWith(key, value, kvrangedb.PutOptions{Tag: tag})
		returnInput(&batch)
		if err := writer.write(func(db *kvrangedb.DB) error { return db.Apply(&batch) }); err != nil {
			return err
		}
		return a.out.report(written{1})
	})
}

// returnInput gives the system back the memory that a large batch was read into, before the store takes more.
func returnInput(batch *kvrangedb.Batch) {
	const large = 8 << 20
	if batch.Size() >= large {
		debug.FreeOSMemory()
	}
}
