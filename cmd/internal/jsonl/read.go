package jsonl

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// FormatError is input that is not a record.
type FormatError struct{ cause string }

func (e *FormatError) Error() string { return e.cause }

func malformed(format string, args ...any) error { return &FormatError{fmt.Sprintf(format, args...)} }

type field struct {
	name  string
	limit int
}

const (
	keyField = iota
	valueField
	tagField
)

var fields = []field{
	keyField:   {"key", kvrangedb.MaxKeySize},
	valueField: {"value", kvrangedb.MaxValueSize},
	tagField:   {"tag", kvrangedb.MaxTagSize},
}

const (
	sample        = `{"key":"k","value":"v"}`
	byteOrderMark = '\ufeff'
	maxNameSize   = 256
	// A field that passes this size is given room for its limit.
	largeContent = 1 << 20
)

// Reader reads records in UTF-8 or UTF-16, with any kind of line end. It holds no more than the largest record that
// a store accepts.
type Reader struct {
	source *bufio.Reader
	scanner
	contents    [3][]byte
	name, piece []byte
	decoder     base64Decoder
}

// NewReader reads nothing yet.
func NewReader(r io.Reader) *Reader {
	return &Reader{source: bufio.NewReaderSize(r, bufferSize), scanner: scanner{line: 1}}
}

// Read returns the next record, which is valid until the next call, or io.EOF. Any other error names the line, and is
// the last.
func (r *Reader) Read() (Record, error) {
	if cap(r.contents[valueField]) > 2*largeContent {
		r.contents[valueField] = nil // one large value is no reason to keep its memory
	}
	var err error
	if r.in == nil {
		err = r.firstRecord()
	} else {
		err = r.record()
	}
	switch {
	case err == nil:
		return Record{r.contents[keyField], r.contents[valueField], r.contents[tagField]}, nil
	case errors.Is(err, io.EOF):
		return Record{}, io.EOF
	}
	return Record{}, fmt.Errorf("line %d: %w", r.line, err)
}

// firstRecord also finds the encoding, and names the format of an input that is not JSON Lines at all.
func (r *Reader) firstRecord() (err error) {
	if r.in, err = asUTF8(r.source); err != nil {
		return err
	}
	raw := headOf(r.source)
	if r.in != r.source {
		_, _ = r.in.Peek(1) // an error comes again
	}
	text := headOf(r.in)
	err = r.record()
	if _, isFormat := errors.AsType[*FormatError](err); isFormat {
		return cmp.Or(nameFormat(raw, text), err)
	}
	return err
}

// headOf does not wait for more input than has arrived.
func headOf(in *bufio.Reader) string {
	head, _ := in.Peek(min(in.Buffered(), headSize))
	return string(head)
}

func (r *Reader) record() error {
	c, err := r.token()
	// Files that were joined have marks in the middle.
	for err == nil && (c == '\n' || c == '\r' || c == byteOrderMark) {
		c, err = r.token()
	}
	switch {
	case err != nil:
		return err
	case c == '[':
		return malformed("this is a JSON array; write one object on each line, as \"jq -c '.[]'\" does")
	case c != '{':
		return malformed("it starts with %q; write each line as %s", c, sample)
	}
	if err := r.object(); errors.Is(err, io.EOF) {
		return malformed("the input ends within a record; the file may be cut short")
	} else if err != nil {
		return err
	}
	switch c, err := r.token(); {
	case errors.Is(err, io.EOF):
		return nil
	case err == nil && c != '\n' && c != '\r':
		return malformed("%q follows the record; write one record on each line, with no commas between them", c)
	default:
		return err
	}
}

// object reads what follows the opening brace.
func (r *Reader) object() error {
	var seen [len(r.contents)]bool
	r.contents[tagField] = r.contents[tagField][:0]
	for c := ','; c == ','; {
		i, err := r.member(seen[:])
		if err != nil {
			return err
		}
		seen[i] = true
		if c, err = r.expect(",}", "a comma or a closing brace"); err != nil {
			return err
		}
	}
	switch {
	case !seen[keyField]:
		return malformed(`"key" is missing; write each line as %s`, sample)
	case !seen[valueField]:
		return malformed(`"value" is missing; write "value":"" for an empty one`)
	case len(r.contents[keyField]) == 0:
		return malformed("the key is empty; it needs at least one byte")
	}
	return nil
}

// member reads a name and its string, and returns the field's index.
func (r *Reader) member(seen []bool) (i int, err error) {
	if _, err := r.expect(`"`, "a field's name in double quotes"); err != nil {
		return 0, err
	}
	if r.name, err = r.text(r.name[:0], maxNameSize); err != nil && !errors.Is(err, errTooLong) {
		return 0, err
	}
	name, isBase64 := strings.CutSuffix(string(r.name), base64Suffix)
	switch i = slices.IndexFunc(fields, func(f field) bool { return f.name == name }); {
	case i < 0:
		return 0, malformed("unknown field %.40q; the fields are key, value and tag, each also with %s", r.name, base64Suffix)
	case seen[i]:
		return 0, malformed("the %s is given twice; keep one", fields[i].name)
	}
	if _, err := r.expect(":", "a colon"); err != nil {
		return 0, err
	}
	c, err := r.expect(`"-0123456789tfn[{`, "a string in double quotes")
	if err != nil {
		return 0, err
	}
	if c != '"' {
		return 0, malformed("%q is %s; write it as a string, in double quotes", r.name, kindOf(c))
	}
	return i, r.content(i, isBase64)
}

func kindOf(first rune) string {
	switch first {
	case 't', 'f':
		return "a boolean or a bare word"
	case 'n':
		return "null or a bare word"
	case '[':
		return "an array"
	case '{':
		return "an object"
	}
	return "a number"
}

// content reads a field's string a piece at a time, so that a long one is in memory only once.
func (r *Reader) content(i int, isBase64 bool) error {
	const pieceSize = 16 << 10
	f, dst := fields[i], r.contents[i][:0]
	decoder := &r.decoder
	decoder.reset()
	for more := true; more; {
		var err error
		r.piece, err = r.text(r.piece[:0], pieceSize)
		if more = errors.Is(err, errTooLong); err != nil && !more {
			return err
		}
		if len(dst) > largeContent && cap(dst) < f.limit {
			// Memory that is never touched costs nothing, and a buffer that grew would leave copies behind.
			dst = append(make([]byte, 0, f.limit+pieceSize), dst...)
		}
		if !isBase64 {
			dst = append(dst, r.piece...)
		} else if dst, err = decoder.append(dst, r.piece, more); err != nil {
			return malformed("%q is not standard, padded base64 (%v)", r.name, err)
		}
		// Base64 may be wrapped, but line breaks must not go on for ever either.
		if len(dst) > f.limit || decoder.read > 2*base64.StdEncoding.EncodedLen(f.limit) {
			return malformed("the %s is longer than the limit of %d bytes", f.name, f.limit)
		}
	}
	r.contents[i] = dst
	return nil
}
