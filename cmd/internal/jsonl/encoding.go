package jsonl

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

const bufferSize = 64 << 10

// asUTF8 detects the encoding. A file without a byte-order mark starts with an ASCII character, so its zeros tell.
// The mark itself is passed on.
func asUTF8(in *bufio.Reader) (*bufio.Reader, error) {
	head, err := in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	starts := func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) }
	wide := &utf16Reader{in: in}
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"), starts("{\x00\x00\x00"), starts("\x00\x00\x00{"):
		return nil, malformed("the input is UTF-32; save it as UTF-8")
	case len(head) < 2:
		return in, nil
	case starts("\xff\xfe"), head[0] != 0 && head[1] == 0:
		wide.order = binary.LittleEndian
	case starts("\xfe\xff"), head[0] == 0 && head[1] != 0:
		wide.order = binary.BigEndian
	default:
		return in, nil
	}
	return bufio.NewReaderSize(wide, bufferSize), nil
}

// utf16Reader converts to UTF-8. Unlike the decoder of x/text it fails where that would put U+FFFD.
type utf16Reader struct {
	in    *bufio.Reader
	order binary.ByteOrder
	err   error
}

func (u *utf16Reader) Read(p []byte) (n int, err error) {
	for u.err == nil && len(p)-n >= utf8.UTFMax && (n == 0 || u.in.Buffered() >= 2) {
		var r rune
		if r, u.err = u.char(); u.err == nil {
			n += utf8.EncodeRune(p[n:], r)
		}
	}
	if n > 0 {
		return n, nil
	}
	return 0, u.err
}

func (u *utf16Reader) char() (rune, error) {
	first, err := u.unit()
	if err != nil || !utf16.IsSurrogate(first) {
		return first, err
	}
	second, err := u.unit()
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	if r := utf16.DecodeRune(first, second); r != utf8.RuneError {
		return r, nil
	}
	return 0, malformed("the UTF-16 text has a lone surrogate, %U; save the file again from its source", first)
}

func (u *utf16Reader) unit() (rune, error) {
	b, err := u.in.Peek(2)
	if len(b) == 1 && errors.Is(err, io.EOF) {
		return 0, malformed("the UTF-16 text ends in half a character; the file may be cut short")
	}
	if err != nil {
		return 0, err
	}
	unit := rune(u.order.Uint16(b))
	_, err = u.in.Discard(2)
	return unit, err
}
