package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/printable"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// abandonable runs a call that may block for ever, and leaves it behind if it has not returned soon after ctx ends.
func abandonable[T any](ctx context.Context, call func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		value, err := call()
		done <- outcome{value, err}
	}()
	select {
	case o := <-done:
		return o.value, o.err
	case <-ctx.Done():
	}
	select {
	case o := <-done: // so that an interrupted verb can still say what it did
		return o.value, o.err
	case <-time.After(100 * time.Millisecond):
		var none T
		return none, context.Cause(ctx)
	}
}

// input is a file or standard input, whose reads end at a signal.
type input struct {
	ctx  context.Context
	file *os.File
	name string // for messages
	size int64  // 0 if unknown
	read int64
	buf  []byte // an abandoned read keeps it
}

// openInput takes "-" for standard input.
func (a *app) openInput(path string) (*input, error) {
	in := &input{ctx: a.ctx, file: os.Stdin, name: "standard input", buf: make([]byte, ioBufferSize)}
	if path != "-" {
		var err error
		in.name = strconv.Quote(path)
		if in.file, err = abandonable(a.ctx, func() (*os.File, error) { return os.Open(path) }); err != nil { // a FIFO waits
			return nil, in.explain(err)
		}
	}
	if info, err := in.file.Stat(); err == nil && info.Mode().IsRegular() {
		in.size = info.Size()
	}
	return in, nil
}

func (in *input) explain(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return usagef("cannot read %s: %v; name a file that you can read", in.name, pathErr.Err)
	}
	return err
}

func (in *input) Read(p []byte) (int, error) {
	if in.ctx.Err() != nil {
		return 0, context.Cause(in.ctx)
	}
	buf := in.buf[:min(len(p), len(in.buf))]
	n, err := abandonable(in.ctx, func() (int, error) { return in.file.Read(buf) })
	if in.ctx.Err() != nil {
		// The same Ctrl-C may have ended the program that feeds this one, so an end of file is not the true end.
		return 0, context.Cause(in.ctx)
	}
	in.read += int64(n)
	return copy(p, buf[:n]), in.explain(err)
}

func (in *input) Close() error { return in.file.Close() }

// A datum is a kind of bytes that the user gives.
type datum struct {
	name  string
	limit int
}

var (
	keyDatum   = datum{"key", kvrangedb.MaxKeySize}
	valueDatum = datum{"value", kvrangedb.MaxValueSize}
	tagDatum   = datum{"tag", kvrangedb.MaxTagSize}
)

func (d datum) check(b []byte) ([]byte, error) {
	switch {
	case len(b) > d.limit:
		return nil, usagef("the %s is longer than the limit of %s; shorten or divide it", d.name, sizeText(int64(d.limit)))
	case len(b) == 0 && d == keyDatum:
		return nil, usagef("the key is empty; give at least one byte")
	}
	return b, nil
}

// operands reads keys and values from arguments and files.
type operands struct {
	*app
	escaped bool
}

func (o *operands) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&o.escaped, "escaped", "e", false, `read escapes such as \x00 and \n in arguments, as scan prints them`)
}

func addKeyFileFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "key-file", "", "take the key's exact bytes from this `FILE`; - is standard input")
}

func (o *operands) parse(d datum, arg string) ([]byte, error) {
	if !o.escaped {
		return d.check([]byte(arg))
	}
	b, err := printable.Parse(arg)
	if err != nil {
		return nil, usagef("the %s has a %v", d.name, err)
	}
	return d.check(b)
}

// take returns the contents of the file at path or, if path is empty, the first of args.
func (o *operands) take(d datum, path string, args []string) ([]byte, error) {
	switch {
	case path == "" && len(args) == 0:
		return nil, usagef("the %s is missing; write %s, or use --%[1]s-file", d.name, o.synopsis())
	case path == "":
		return o.parse(d, args[0])
	case len(args) > 0:
		return nil, usagef("the %s is given both as an argument and by --%[1]s-file; keep one", d.name)
	}
	in, err := o.openInput(path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	// Memory that is never touched costs nothing, and a buffer that grew would leave copies behind.
	b := bytes.NewBuffer(make([]byte, 0, d.limit+1+bytes.MinRead))
	if _, err := b.ReadFrom(io.LimitReader(in, int64(d.limit)+1)); err != nil {
		return nil, err
	}
	return d.check(b.Bytes())
}
