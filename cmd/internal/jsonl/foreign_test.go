package jsonl

import (
	"errors"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestOtherFormatsAreNamed(t *testing.T) {
	const table = "key,value\r\nada,\"Byron,\nAda\"\r\nalan,1912\r\n"
	for file, want := range map[string]string{
		table:            "CSV, not JSON Lines; pipe it through Miller",
		"\ufeff" + table: "CSV, not",
		inUTF16("\ufeff"+table, unicode.LittleEndian):   "CSV, not",
		"Report: Monday\n\n" + table:                    "CSV, not",
		"a,1":                                           "CSV, not",
		"\xe9t\xe9,1\rhiver,2\r":                        "CSV, not",
		`"a","{""key"":1}"`:                             "CSV, not",
		strings.Repeat("key,value\n", headSize):         "CSV, not",
		"a;1,5\nb;2,5\n":                                `--ifs ';'`,
		"a|1\nb|2\n":                                    `--ifs '|'`,
		"a\t1,2\nb\t3,4\n":                              "TSV, not JSON Lines; use dump in place of scan",
		"```json\n" + sample + "\n```\n":                "after a title, comment",
		"# settings\nA=1,2\nB=3,4\n":                    "KEY=VALUE",
		"a: 1, 2\nb: 3, 4\n":                            "YAML",
		"<?xml version=\"1.0\"?>":                       "XML",
		"-- dump\nINSERT INTO t VALUES(1,2);":           "SQL",
		"a ==> 1\nKeys in range: 1\n":                   "ldb",
		"VERSION=3\nformat=bytevalue\n":                 "LMDB",
		"*2\r\n$6\r\nSELECT\r\n":                        "Redis log",
		"REDIS0010\xfa":                                 "Redis snapshot",
		"SQLite format 3\x00\x10":                       "json_object",
		"\x1f\x8b\x08\x00":                              "zcat",
		"PK\x03\x04\x14\x00":                            "spreadsheet",
		"PAR1\x15\x04":                                  "Parquet",
		strings.Repeat("\x00", 16) + "\xed\xda\x0c\xed": "bbolt",
		"f" + strings.Repeat("\x00", 256) + "ustar":     "tar",
		"\x89PNG\r\n\x1a\n\x00,":                        "binary data",
		"just\nsome words, or so\nhere\n":               "starts with 'j'",
		`{"key":"a,b"}`:                                 `"value" is missing`,
	} {
		_, err := readAll(strings.NewReader(file))
		if _, isFormat := errors.AsType[*FormatError](err); !isFormat || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gave %v, want %q", file, err, want)
		}
	}
}

func TestARecordMayLookLikeAnotherFormat(t *testing.T) {
	const start = `{"key":"a","value":"`
	if got, err := readAll(strings.NewReader(start + strings.Repeat(".", 257-len(start)) + `ustar"}`)); len(got) != 1 || err != nil {
		t.Errorf("got %d records, %v", len(got), err)
	}
}
