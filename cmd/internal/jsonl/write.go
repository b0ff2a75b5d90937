// Package jsonl writes and reads a store's records as JSON Lines, exactly, whatever their bytes. docs/commands.md
// describes the format.
//
// It does not use encoding/json, which replaces invalid UTF-8 and lone surrogates, lets a repeated field win, and
// holds a whole line in memory however long it is.
package jsonl

import (
	"bufio"
	"encoding/base64"
	"unicode/utf8"

	"github.com/kvrangedb/kvr/cmd/internal/printable"
)

// Record is one line.
type Record struct{ Key, Value, Tag []byte }

// base64Suffix marks a field whose bytes are not UTF-8.
const base64Suffix = "_base64"

// Write writes r as a line. With keysOnly the value is left out, and the line cannot be read back.
func Write(w *bufio.Writer, r Record, keysOnly bool) error {
	// A bufio.Writer keeps its first error, so the last write reports for all.
	writeField(w, `{"key`, r.Key)
	if !keysOnly {
		writeField(w, `,"value`, r.Value)
	}
	if len(r.Tag) > 0 {
		writeField(w, `,"tag`, r.Tag)
	}
	_, err := w.WriteString("}\n")
	return err
}

func writeField(w *bufio.Writer, opening string, b []byte) {
	_, _ = w.WriteString(opening)
	if utf8.Valid(b) {
		_, _ = w.WriteString(`":"`)
		writeText(w, b)
	} else {
		_, _ = w.WriteString(base64Suffix + `":"`)
		for len(b) > 0 {
			n := min(len(b), 3<<10) // a multiple of 3, so that only the last piece is padded
			_, _ = w.Write(base64.StdEncoding.AppendEncode(w.AvailableBuffer(), b[:n]))
			b = b[n:]
		}
	}
	_ = w.WriteByte('"')
}

// shortEscapes holds the letter that follows a backslash, for the characters that are written so.
var shortEscapes = [utf8.RuneSelf]byte{'"': '"', '\\': '\\', '\n': 'n', '\r': 'r', '\t': 't'}

func writeText(w *bufio.Writer, text []byte) {
	start := 0
	for i := 0; i < len(text); {
		if c := text[i]; c >= ' ' && c < 0x7f && shortEscapes[c] == 0 {
			i++
			continue
		}
		r, size := utf8.DecodeRune(text[i:])
		if size == 1 || printable.Hazard(r) {
			_, _ = w.Write(text[start:i])
			_, _ = w.Write(AppendEscape(w.AvailableBuffer(), r))
			start = i + size
		}
		i += size
	}
	_, _ = w.Write(text[start:])
}

// AppendEscape appends the JSON escape of r, which is below U+10000.
func AppendEscape(dst []byte, r rune) []byte {
	const digits = "0123456789abcdef"
	if r < utf8.RuneSelf && shortEscapes[r] != 0 {
		return append(dst, '\\', shortEscapes[r])
	}
	return append(dst, '\\', 'u', digits[r>>12&15], digits[r>>8&15], digits[r>>4&15], digits[r&15])
}
