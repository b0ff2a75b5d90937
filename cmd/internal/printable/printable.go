// Package printable shows any bytes as text that cannot move a terminal's cursor, change its state or reorder a line.
// All other text, in any script, stays as it is.
package printable

import (
	"bufio"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Hazard reports whether r must be escaped: a control character (C0, DEL or C1), a bidirectional control, a line or
// paragraph separator, or a byte-order mark. All are below U+10000.
func Hazard(r rune) bool {
	if r < 0x600 {
		return unicode.IsControl(r)
	}
	return r == '\u2028' || r == '\u2029' || r == '\ufeff' || unicode.Is(unicode.Bidi_Control, r)
}

// WriteField writes b as one line without tabs, which [Parse] turns back into b. The writer keeps any error.
func WriteField(w *bufio.Writer, b []byte) { writeEscaped(w, b, "") }

// WriteText writes b for reading only: its newlines, tabs and backslashes stay. The writer keeps any error.
func WriteText(w *bufio.Writer, b []byte) { writeEscaped(w, b, "\n\t\\") }

// writeEscaped needs no memory that grows with b.
func writeEscaped(w *bufio.Writer, b []byte, keep string) {
	const pieceSize = 1 << 10
	for len(b) > 0 {
		n := min(len(b), pieceSize)
		// A piece must not end within a character.
		for end := min(len(b), n+utf8.UTFMax-1); n < end && !utf8.RuneStart(b[n]); {
			n++
		}
		if _, err := w.Write(appendEscaped(w.AvailableBuffer(), b[:n], keep)); err != nil {
			return
		}
		b = b[n:]
	}
}

// Line returns a message as one line. Backslashes stay, since parts of it may be quoted already.
func Line(message string) string { return string(appendEscaped(nil, []byte(message), `\`)) }

// Message returns an error as one line, with those that it joins set apart by semicolons.
func Message(err error) string {
	return Line(strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; "))
}

func appendEscaped(dst, b []byte, keep string) []byte {
	for len(b) > 0 {
		r, size := utf8.DecodeRune(b)
		switch invalid := r == utf8.RuneError && size == 1; {
		case invalid:
			dst = appendHex(dst, b[0])
		case r != '\\' && !Hazard(r), strings.ContainsRune(keep, r):
			dst = append(dst, b[:size]...)
		case strings.ContainsRune(named, r):
			dst = append(dst, '\\', names[strings.IndexRune(named, r)])
		case size == 1:
			dst = appendHex(dst, b[0])
		default:
			dst = fmt.Appendf(dst, `\u%04x`, r)
		}
		b = b[size:]
	}
	return dst
}

// The characters that have an escape of one letter, and those letters.
const named, names = "\n\r\t\\", `nrt\`

func appendHex(dst []byte, c byte) []byte {
	const digits = "0123456789abcdef"
	return append(dst, '\\', 'x', digits[c>>4], digits[c&15])
}

// Parse undoes [WriteField]. It also takes the other escapes of a Go string, so it undoes %q too.
func Parse(text string) ([]byte, error) {
	out := []byte{}
	for {
		i := strings.IndexByte(text, '\\')
		if i < 0 {
			return append(out, text...), nil
		}
		out = append(out, text[:i]...)
		r, isRune, rest, err := strconv.UnquoteChar(text[i:], '"')
		switch {
		case err != nil:
			return nil, fmt.Errorf(`bad escape at byte %d; write \xHH for a byte and \\ for a backslash`, len(out)+1)
		case isRune:
			out = utf8.AppendRune(out, r)
		default:
			out = append(out, byte(r))
		}
		text = rest
	}
}
