package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/jsonl"
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const (
	loadBatchSize = 256 << 10
	// loadSyncSize bounds the records whose fate is unknown if the device fails.
	loadSyncSize = 64 << 20
)

func loadVerb(a *app) *cobra.Command {
	writer := keyWriter{app: a, creates: true}
	cmd := &cobra.Command{
		Use:   "load LOCATION [FILE]",
		Short: "Put records from JSON Lines",
		Long: `Put the records of a file or of standard input, making the store if there is none. Each line is
as dump writes it, such as {"key":"k","value":"v"}, in UTF-8 or UTF-16. A later record replaces
an earlier one with its key.

At a line that it cannot read, load stops and names the line and the cause. The records before
it are in the store, and durable.`,
		Example: `  kvrangedb load store store.jsonl
  zcat store.jsonl.gz | kvrangedb load store`,
		SuggestFor: []string{"import", "restore"},
	}
	writer.addFlags(cmd)
	return a.verb(cmd, 1, 2, func(args []string) error {
		path := "-"
		if len(args) == 2 {
			path = args[1]
		} else if isTerminal(os.Stdin) {
			return usagef("there is no input; write %s, or pipe records in", a.synopsis())
		}
		if err := a.misplacedStore(); err != nil && !isStoreDir(args[0]) {
			return err
		}
		if err := refuseDirectory(path); err != nil {
			return err
		}
		in, err := a.openInput(path)
		if err != nil {
			return err
		}
		defer in.Close()
		l := &loader{in: in, records: jsonl.NewReader(in)}
		// Input that is wrong from its start makes no store.
		if l.advance(); l.readErr == nil || errors.Is(l.readErr, io.EOF) {
			err = writer.write(func(db *kvrangedb.DB) error {
				return withProgress("loading", func(t *tally) error { return l.fill(db, t) })
			})
			if !l.started {
				return err
			}
		}
		return l.conclude(a.out, err)
	})
}

// refuseDirectory says what a directory holds that was given as the input.
func refuseDirectory(path string) error {
	if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
		return nil //nolint:nilerr // opening it reports that
	}
	if isStoreDir(path) {
		return usagef(`%q is a store, not a file; pipe "kvrangedb dump" of it into load`, path)
	}
	if _, err := simkv.OpenDir(path, simkv.Config{}, device.OpenReadOnly); errors.Is(err, device.ErrIncompatible) {
		return usagef("%q is a directory, and load reads a file of JSON Lines: %v", path, err)
	}
	return nil
}

type loader struct {
	in      *input
	records *jsonl.Reader
	next    jsonl.Record // unless there is a readErr
	readErr error

	started          bool
	applied, durable int64
}

func (l *loader) advance() { l.next, l.readErr = l.records.Read() }

// fill puts records until one cannot be read. It returns only the store's errors.
func (l *loader) fill(db *kvrangedb.DB, t *tally) (err error) {
	l.started = true
	var batch kvrangedb.Batch
	for unsynced := 0; l.readErr == nil && err == nil; batch.Reset() {
		for ; l.readErr == nil && batch.Size() < loadBatchSize; l.advance() {
			batch.PutWith(l.next.Key, l.next.Value, kvrangedb.PutOptions{Tag: l.next.Tag})
		}
		returnInput(&batch)
		if err = db.Apply(&batch); err == nil {
			l.applied += int64(batch.Len())
		}
		t.set(l.in.read, l.in.size)
		if unsynced += batch.Size(); unsynced >= loadSyncSize || l.readErr != nil || err != nil {
			if syncErr := db.Sync(); syncErr == nil {
				l.durable, unsynced = l.applied, 0
			} else if err == nil {
				err = syncErr
			}
		}
	}
	return err
}

type loaded struct {
	Records int64 `json:"loaded"`
}

func (l loaded) print(o *output) { o.linef("loaded %s", countText(l.Records, "record")) }

// conclude says how many records went in, whatever ended the load.
func (l *loader) conclude(out *output, err error) error {
	if _, isFormat := errors.AsType[*jsonl.FormatError](l.readErr); err == nil && isFormat {
		err = fmt.Errorf("%s, %w", l.in.name, l.readErr)
	} else if err == nil && !errors.Is(l.readErr, io.EOF) {
		err = errors.Unwrap(l.readErr) // not the line's fault
	}
	if err == nil {
		return out.report(loaded{l.durable})
	}
	count := countText(l.durable, "record") + " loaded"
	if l.applied > l.durable {
		count += ", and perhaps some that follow"
	}
	err = fmt.Errorf("%w (%s)", err, count)
	if out.json {
		err = errors.Join(err, out.report(loaded{l.durable}))
	}
	return err
}
