package main

import (
	"bytes"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/jsonl"
	"github.com/kvrangedb/kvr/cmd/internal/printable"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func getVerb(a *app) *cobra.Command {
	given := operands{app: a}
	var keyFile string
	cmd := &cobra.Command{
		Use:   "get LOCATION KEY",
		Short: "Print the value of a key",
		Long: `Print the value of a key. A pipe or a file gets its exact bytes, with no newline added.
On a terminal, control bytes are escaped. The exit status is 1 if the key is absent.`,
		Example: `  kvrangedb get store user/ada
  kvrangedb get store photo/1 > photo.jpg
  kvrangedb get store -e 'id\x00\xff'`,
		SuggestFor: []string{"cat", "read"},
	}
	given.addFlags(cmd)
	addKeyFileFlag(cmd, &keyFile)
	return a.verb(cmd, 1, 2, func(args []string) error {
		key, err := given.take(keyDatum, keyFile, args[1:])
		if err != nil {
			return err
		}
		var record jsonl.Record
		err = a.withStore(forReading, func(db *kvrangedb.DB) (err error) {
			record, err = fetch(db, key, a.out.json)
			if err == kvrangedb.ErrNotFound { //nolint:errorlint // only the bare error means that the user's key is absent
				return failf(exitAbsent, "key %.200q not found", key)
			}
			return err
		})
		switch value := record.Value; {
		case err != nil:
		case a.out.json:
			err = jsonl.Write(a.out.Writer, record, false)
		case a.out.isTerminal:
			printable.WriteText(a.out.Writer, bytes.TrimSuffix(value, []byte("\n")))
			err = a.out.WriteByte('\n')
		default:
			_, err = a.out.Write(value)
		}
		return err
	})
}

func fetch(db *kvrangedb.DB, key []byte, withTag bool) (jsonl.Record, error) {
	value, err := db.Get(key)
	record := jsonl.Record{Key: key, Value: value}
	if err != nil || !withTag {
		return record, err
	}
	it, err := db.NewIter(&kvrangedb.IterOptions{KeysOnly: true})
	if err != nil {
		return record, err
	}
	if it.Seek(key) && bytes.Equal(it.Key(), key) {
		record.Tag = bytes.Clone(it.Tag())
	}
	return record, it.Close()
}
