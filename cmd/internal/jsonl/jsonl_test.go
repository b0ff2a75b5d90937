package jsonl

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// readAll returns each record as "key=value#tag".
func readAll(in io.Reader) (records []string, err error) {
	for r := NewReader(in); ; {
		record, err := r.Read()
		if errors.Is(err, io.EOF) {
			return records, nil
		} else if err != nil {
			return records, err
		}
		records = append(records, fmt.Sprintf("%s=%s#%s", record.Key, record.Value, record.Tag))
	}
}

func written(t testing.TB, r Record) []byte {
	var line bytes.Buffer
	w := bufio.NewWriter(&line)
	if err := errors.Join(Write(w, r, false), w.Flush()); err != nil {
		t.Fatal(err)
	}
	return line.Bytes()
}

func inUTF16(text string, order unicode.Endianness) string {
	encoded, _ := unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().String(text)
	return encoded
}

func TestTextStaysText(t *testing.T) {
	got := written(t, Record{[]byte("<é&日本😀>"), []byte("\"\\\n\x00\x7f\u009b\u202e\ufffd"), []byte{0xff}})
	want := `{"key":"<é&日本😀>","value":"\"\\\n\u0000\u007f\u009b\u202e` + "\ufffd" + `","tag_base64":"/w=="}` + "\n"
	if string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const first, second = `{"key":"é😀","value":"\ud83d\ude00\/","tag":"t"}`, ` { "value_base64" : "/w==" ,	"k\u0065y" : "b" } `
	want := []string{"é😀=😀/#t", "b=\xff#"}
	for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n", "\n \t\n\n", "\n\ufeff"} {
		for _, text := range []string{first + end + second, end + first + end + second + end} {
			for _, text := range []string{text, "\ufeff" + text} {
				for _, file := range []string{text, inUTF16(text, unicode.LittleEndian), inUTF16(text, unicode.BigEndian)} {
					for _, in := range []io.Reader{strings.NewReader(file), iotest.OneByteReader(strings.NewReader(file))} {
						if got, err := readAll(in); err != nil || !slices.Equal(got, want) {
							t.Fatalf("%q gave %q, %v", file, got, err)
						}
					}
				}
			}
		}
	}
}

func TestBadLinesAreNamed(t *testing.T) {
	const good = `{"key":"a","value":""}` + "\r\n\r\n"
	wide := inUTF16(good, unicode.LittleEndian)
	cases := map[string]string{
		wide + "{\x00\"\x00\x00\xd8a\x00": "lone surrogate",
		wide + "\x00\xdc":                 "lone surrogate",
		wide + "{":                        "half a character",
	}
	for line, cause := range map[string]string{
		"{\"key\":\"caf\xe9\",\"value\":\"\"}":                   "0xE9 is not valid UTF-8",
		"{\"key\":\"\xed\xa0\x80\",\"value\":\"\"}":              "0xED is not valid UTF-8",
		`{"key":"\ud800","value":""}`:                            "lone surrogate",
		`{"key":"\udc00\ud800","value":""}`:                      "lone surrogate",
		`{"key":"\ud800\u0041","value":""}`:                      "lone surrogate",
		`{"key":"C:\users","value":""}`:                          "four hexadecimal digits",
		`{"key":"\x41","value":""}`:                              "cannot follow a backslash",
		"{\"key\":\"a\tb\",\"value\":\"\"}":                      "control character U+0009",
		`{"Key":"a","value":""}`:                                 `unknown field "Key"`,
		`{"key":"a","key":"b","value":""}`:                       "key is given twice",
		`{"key":"a","value":"","value_base64":""}`:               "value is given twice",
		`{"key":1,"value":""}`:                                   `"key" is a number`,
		`{"key":"a","value":null}`:                               `"value" is null`,
		`{"key":"a","value":{}}`:                                 `"value" is an object`,
		`{"key":"a"}`:                                            `"value" is missing`,
		`{"value":"a"}`:                                          `"key" is missing`,
		`{"key":"","value":""}`:                                  "key is empty",
		`{"key":"a","value_base64":"a-b_"}`:                      "base64",
		`{"key":"a","value":"","tag":"12345678901234567"}`:       "limit of 16 bytes",
		`{"key":"` + strings.Repeat("é", 8193) + `","value":""}`: "limit of 16384 bytes",
		`{"key":"a","value":""},`:                                "follows the record",
		`{"key":"a","value":"",}`:                                "a field's name",
		`{"key":"a","value":"`:                                   "cut short",
		"{\"key\":\"a\n":                                         "ends within a string",
		"{\n\"key\"":                                             "one line",
		`[{"key":"a","value":""}]`:                               "array",
		"key,value":                                              "starts with 'k'",
	} {
		cases[good+line] = cause
	}
	for file, cause := range cases {
		got, err := readAll(strings.NewReader(file))
		_, isFormat := errors.AsType[*FormatError](err)
		if len(got) != 1 || !isFormat || !strings.HasPrefix(err.Error(), "line 3: ") || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.80q gave %d records and %v, want one and %q on line 3", file, len(got), err, cause)
		}
	}
}

type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

func TestAnEndlessLineIsRefused(t *testing.T) {
	_, err := readAll(io.MultiReader(strings.NewReader(`{"key_base64":"`), endless('A')))
	if err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("got %v", err)
	}
}

func FuzzRoundTrip(f *testing.F) {
	f.Add([]byte("k\x00\u2028"), []byte("\xff\xfe"), []byte("\"\\"))
	f.Fuzz(func(t *testing.T, key, value, tag []byte) {
		if len(key) == 0 || len(key) > kvrangedb.MaxKeySize || len(tag) > kvrangedb.MaxTagSize {
			return
		}
		line := written(t, Record{key, value, tag})
		got, err := readAll(bytes.NewReader(line))
		if err != nil || !json.Valid(line) || !slices.Equal(got, []string{fmt.Sprintf("%s=%s#%s", key, value, tag)}) {
			t.Fatalf("%s gave %q, %v", line, got, err)
		}
	})
}

// Whatever is accepted means the same to encoding/json.
func FuzzRead(f *testing.F) {
	f.Add(`{"key":"\ud83d\ude00\b","value_base64":"AAE=","tag":"é"}`)
	f.Add("\xff\xfe{\x00")
	f.Fuzz(func(t *testing.T, file string) {
		got, err := NewReader(strings.NewReader(file)).Read()
		if err != nil || !utf8.ValidString(file) || !strings.HasPrefix(file, `{"`) {
			return
		}
		var want struct {
			Key, Value  string
			KeyBase64   []byte `json:"key_base64"`
			ValueBase64 []byte `json:"value_base64"`
		}
		err = json.NewDecoder(strings.NewReader(file)).Decode(&want)
		if err != nil || string(got.Key) != want.Key+string(want.KeyBase64) || string(got.Value) != want.Value+string(want.ValueBase64) {
			t.Fatalf("%q gave %q, and encoding/json %q, %v", file, got, want, err)
		}
	})
}

func TestLongBase64IsDecodedAsAWhole(t *testing.T) {
	value := bytes.Repeat([]byte{0xff, 0, 1, 2, 3}, 20_000)
	encoded := base64.StdEncoding.EncodeToString(value)
	read := func(text string) ([]string, error) {
		return readAll(iotest.OneByteReader(strings.NewReader(`{"key":"k","value_base64":"` + text + `"}`)))
	}
	if got, err := read(encoded[:77] + `\r\n` + encoded[77:]); err != nil || got[0] != "k="+string(value)+"#" {
		t.Errorf("wrapped base64 gave %v", err)
	}
	// Padding in the middle is refused wherever a piece ends.
	for at := 16<<10 - 8; at < 16<<10+8; at += 4 {
		if _, err := read(encoded[:at] + "AA==" + encoded[at:]); err == nil || !strings.Contains(err.Error(), strconv.Itoa(at+4)) {
			t.Errorf("padding at %d gave %v", at, err)
		}
	}
}
