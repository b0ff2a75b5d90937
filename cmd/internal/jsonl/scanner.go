package jsonl

import (
	"bufio"
	"errors"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var errTooLong = errors.New("string too long")

// scanner reads the tokens of JSON, and counts lines.
type scanner struct {
	in   *bufio.Reader
	line int  // of the last character read, or of the one that could not be
	last rune // as char returned it
}

func (s *scanner) char() (rune, error) {
	r, size, err := s.in.ReadRune()
	if s.last == '\n' || s.last == '\r' && r != '\n' {
		s.line++
	}
	s.last = r
	if r == utf8.RuneError && size == 1 {
		_ = s.in.UnreadRune()
		b, _ := s.in.ReadByte()
		return 0, malformed("the byte 0x%02X is not valid UTF-8; save the file as UTF-8, or put binary data in a %s field", b, base64Suffix)
	}
	return r, err
}

// token returns the next character that is not a space or a tab.
func (s *scanner) token() (rune, error) {
	for {
		if r, err := s.char(); err != nil || r != ' ' && r != '\t' {
			return r, err
		}
	}
}

func (s *scanner) expect(oneOf, what string) (rune, error) {
	r, err := s.token()
	switch {
	case err != nil || strings.ContainsRune(oneOf, r):
		return r, err
	case r == '\n' || r == '\r':
		return 0, malformed("the line ends where %s belongs; write each record on one line, as \"jq -c\" does", what)
	}
	return 0, malformed("found %q where %s belongs; write each line as %s", r, what, sample)
}

// text appends the string whose opening quote was just read.
func (s *scanner) text(dst []byte, limit int) ([]byte, error) {
	for {
		if dst = append(dst, s.plainRun()...); len(dst) > limit {
			return dst, errTooLong
		}
		r, err := s.char()
		switch {
		case err != nil:
		case r == '"':
			return dst, nil
		case r == '\\':
			r, err = s.escape()
		case r == '\n' || r == '\r':
			err = malformed(`the line ends within a string; close its quotes, or write a line break as \n`)
		case r < ' ':
			err = malformed(`a string holds the control character %U; write it as \u%04x`, r, r)
		}
		if err != nil {
			return dst, err
		}
		dst = utf8.AppendRune(dst, r)
	}
}

// plainRun takes the buffered ASCII characters that stand for themselves in a string.
func (s *scanner) plainRun() []byte {
	buffered, _ := s.in.Peek(s.in.Buffered())
	n := 0
	for _, c := range buffered {
		if c < ' ' || c >= utf8.RuneSelf || c == '"' || c == '\\' {
			break
		}
		n++
	}
	_, _ = s.in.Discard(n)
	return buffered[:n]
}

// escape reads what follows a backslash.
func (s *scanner) escape() (rune, error) {
	r, err := s.char()
	if err != nil {
		return 0, err
	}
	if i := strings.IndexRune(`"\/bfnrt`, r); i >= 0 {
		return rune("\"\\/\b\f\n\r\t"[i]), nil
	}
	if r != 'u' {
		return 0, malformed(`%q cannot follow a backslash; write a backslash as \\`, r)
	}
	first, err := s.hexUnit()
	if err != nil || !utf16.IsSurrogate(first) {
		return first, err
	}
	next, err := s.in.Peek(2)
	if err != nil {
		return 0, err
	}
	if string(next) == `\u` {
		_, _ = s.in.Discard(2)
		second, err := s.hexUnit()
		if r := utf16.DecodeRune(first, second); err != nil || r != utf8.RuneError {
			return r, err
		}
	}
	return 0, malformed(`\u%04x is a lone surrogate, and no character; put binary data in a %s field`, first, base64Suffix)
}

func (s *scanner) hexUnit() (rune, error) {
	digits, err := s.in.Peek(4)
	if err != nil {
		return 0, err
	}
	unit, err := strconv.ParseUint(string(digits), 16, 16)
	if err != nil {
		return 0, malformed(`\u needs four hexadecimal digits, not %q; write a backslash as \\`, digits)
	}
	_, err = s.in.Discard(4)
	return rune(unit), err
}
