package printable

import (
	"bufio"
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestEscapes(t *testing.T) {
	for _, c := range []struct{ in, field, text string }{
		{"é 日本 👩\u200d🔬 \ufffd <&>", "é 日本 👩\u200d🔬 \ufffd <&>", "é 日本 👩\u200d🔬 \ufffd <&>"},
		{"a\tb\\\r\n", `a\tb\\\r\n`, "a\tb\\\\r\n"},
		{"\x00\x1b[2J\x7f", `\x00\x1b[2J\x7f`, `\x00\x1b[2J\x7f`},
		{"\u009b\x9b\xc3", `\u009b\x9b\xc3`, `\u009b\x9b\xc3`},
		{"\u202e\u2066\u061c\u2028", `\u202e\u2066\u061c\u2028`, `\u202e\u2066\u061c\u2028`},
	} {
		if field, text := written(WriteField, []byte(c.in)), written(WriteText, []byte(c.in)); field != c.field || text != c.text {
			t.Errorf("%q gave %q and %q, want %q and %q", c.in, field, text, c.field, c.text)
		}
	}
	for _, bad := range []string{`\`, `\x1`, `\q`, `\ud800`} {
		if got, err := Parse(bad); err == nil {
			t.Errorf("%s was read as %q", bad, got)
		}
	}
}

func FuzzFieldRoundTrip(f *testing.F) {
	f.Add([]byte("a\\x41\"\x00\xff\u0085\u202e\ufffd\n"))
	f.Fuzz(func(t *testing.T, b []byte) {
		field := written(WriteField, b)
		got, err := Parse(field)
		if err != nil || !bytes.Equal(got, b) || !utf8.ValidString(field) || strings.ContainsFunc(field, Hazard) {
			t.Fatalf("%q became %q and then %q, %v", b, field, got, err)
		}
	})
}

func written(write func(*bufio.Writer, []byte), b []byte) string {
	var text strings.Builder
	w := bufio.NewWriter(&text)
	write(w, b)
	_ = w.Flush() // a builder cannot fail
	return text.String()
}

func TestLongTextIsNotCutWithinACharacter(t *testing.T) {
	for shift := range 8 {
		text := []byte(strings.Repeat(".", shift) + strings.Repeat("😀\u202eé\x80\x80\x80\x80\x80", 20_000))
		if written(WriteField, text) != string(appendEscaped(nil, text, "")) {
			t.Errorf("after %d bytes, the pieces differ from the whole", shift)
		}
	}
}
