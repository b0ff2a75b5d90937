package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"

	"github.com/kvrangedb/kvr/cmd/internal/jsonl"
	"github.com/kvrangedb/kvr/cmd/internal/printable"
)

const ioBufferSize = 64 << 10

// output is standard output. It keeps its first error, which main reports when it flushes.
type output struct {
	*bufio.Writer
	isTerminal, isFile, json bool
}

func newOutput(ctx context.Context, f *os.File) *output {
	info, err := f.Stat()
	return &output{
		Writer:     bufio.NewWriterSize(&outputFile{ctx: ctx, file: f}, ioBufferSize),
		isTerminal: isTerminal(f), isFile: err == nil && info.Mode().IsRegular(),
	}
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// linef prints one line, escaped.
func (o *output) linef(format string, args ...any) {
	_, _ = o.WriteString(printable.Line(fmt.Sprintf(format, args...)) + "\n")
}

// A result is what a verb has to tell. With --json it is printed by its field tags.
type result interface{ print(*output) }

func (o *output) report(r result) error {
	if !o.json {
		r.print(o)
		return nil
	}
	encoded, err := marshal(r)
	if err != nil {
		return err
	}
	for _, c := range string(encoded) {
		if c != '\n' && printable.Hazard(c) { // only within strings
			_, _ = o.Write(jsonl.AppendEscape(nil, c))
		} else {
			_, _ = o.WriteRune(c)
		}
	}
	return nil
}

// marshal is json.Marshal with a final newline, and without HTML escaping.
func marshal[V any](v V) ([]byte, error) {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return encoded.Bytes(), err
}

// textOrBytes fills one of a pair of JSON fields, NAME and NAME_base64.
func textOrBytes(b []byte) (string, []byte) {
	if utf8.Valid(b) {
		return string(b), nil
	}
	return "", b
}

func sizeText(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func countText(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// outputFile is a file whose writes end at a signal, even if nobody reads them.
type outputFile struct {
	ctx  context.Context
	file *os.File
	buf  []byte // an abandoned write keeps it
	// lateWrites counts those begun after the signal.
	lateWrites int
}

// maxLateWrites lets a verb finish its line, and flush what it has to say of its interruption.
const maxLateWrites = 2

func (o *outputFile) Write(p []byte) (written int, err error) {
	for err == nil && written < len(p) {
		if o.ctx.Err() != nil {
			o.lateWrites++
		}
		if o.lateWrites > maxLateWrites {
			return written, context.Cause(o.ctx)
		}
		o.buf = append(o.buf[:0], p[written:min(len(p), written+ioBufferSize)]...)
		var n int
		n, err = abandonable(o.ctx, func() (int, error) { return o.file.Write(o.buf) })
		written += n
	}
	switch pathErr, ok := errors.AsType[*fs.PathError](err); {
	case errors.Is(err, syscall.EPIPE):
		return written, failf(exitClosedPipe, "the output was closed")
	case ok:
		return written, failf(exitCannotWrite, "cannot write the output, which is incomplete: %v; send it somewhere with room", pathErr.Err)
	}
	return written, err
}
