package printable

import (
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
		if field, text := AppendField(nil, []byte(c.in)), AppendText(nil, []byte(c.in)); string(field) != c.field || string(text) != c.text {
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
		field := string(AppendField(nil, b))
		got, err := Parse(field)
		if err != nil || !bytes.Equal(got, b) || !utf8.ValidString(field) || strings.ContainsFunc(field, Hazard) {
			t.Fatalf("%q became %q and then %q, %v", b, field, got, err)
		}
	})
}
