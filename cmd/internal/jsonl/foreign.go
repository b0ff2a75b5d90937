package jsonl

import (
	"encoding/csv"
	"fmt"
	"regexp"
	"strings"
)

// headSize is how much of the input's start is kept, to name its format if the first record cannot be read.
const headSize = 4096

const (
	fromProgram = `have its own program print each record as ` + sample + `, and load that`
	fromSheet   = `save it as CSV, and pipe that through "` + miller + `"`
	fromSQLite  = `pipe in the output of: sqlite3 FILE "select json_object('key', KEY||'', 'value', VALUE||'') from TABLE"`
	fromRedis   = `start Redis on it, and have a script print each key as ` + sample
	// miller takes the first two columns. Without -S it would write numbers, where load takes only strings.
	miller = "mlr --icsv --ojsonl -S label key,value then cut -f key,value"
)

func unpackWith(command string) string {
	return fmt.Sprintf("unpack it first, or pipe it through %q", command)
}

// binaryFormats are known by bytes at a fixed place. The first that matches counts.
var binaryFormats = []struct {
	offset              int
	magic, name, advice string
}{
	{0, "\x1f\x8b", "compressed with gzip", unpackWith("zcat")},
	{0, "\x28\xb5\x2f\xfd", "compressed with zstd", unpackWith("zstdcat")},
	{0, "\xfd7zX", "compressed with xz", unpackWith("xzcat")},
	{0, "BZh", "compressed with bzip2", unpackWith("bzcat")},
	{0, "\x04\x22\x4d\x18", "compressed with lz4", unpackWith("lz4cat")},
	{0, "7z\xbc\xaf", "a compressed 7-Zip archive", "unpack it first"},
	{0, "PK\x03\x04", "a compressed ZIP archive or a spreadsheet", "unpack an archive; for a spreadsheet, " + fromSheet},
	{257, "ustar", "a tar archive", unpackWith("tar -xO")},
	{0, "\xd0\xcf\x11\xe0", "an Excel or other Office file", fromSheet},
	{0, "PAR1\x15", "Parquet", fromProgram},
	{0, "ARROW1\x00", "Arrow", fromProgram},
	{0, "Obj\x01", "Avro", fromProgram},
	{0, "SQLite format 3\x00", "an SQLite database", fromSQLite},
	{0, "REDIS00", "a Redis snapshot", fromRedis},
	{16, "\xed\xda\x0c\xed", "a bbolt database", fromProgram},
	{16, "\xde\xc0\xef\xbe", "an LMDB database", fromProgram},
}

// textFormats are known by a pattern, and tried before tables, since they may have commas too.
var textFormats = []struct {
	pattern      *regexp.Regexp
	name, advice string
}{
	{regexp.MustCompile(`(?m)^\{ ?"(key|value|tag)`), "JSON Lines after a title, comment or other text",
		`remove that, as "grep '^{'" does`},
	{regexp.MustCompile(`^\*\d+\n\$\d+\n`), "a Redis log", fromRedis},
	{regexp.MustCompile(`^VERSION=\d\nformat=`), "a dump of LMDB or Berkeley DB", fromProgram},
	{regexp.MustCompile(`^.+ ==> `), "a dump by RocksDB's ldb",
		`if it is text, pipe it through: jq -Rc 'capture("(?<key>.*?) ==> (?<value>.*)")'`},
	{regexp.MustCompile(`^<[?!\w]`), "XML or HTML", "convert each record to a line such as " + sample},
	{regexp.MustCompile(`(?im)^(PRAGMA \w+=|CREATE TABLE |INSERT INTO )`), "SQL", "run it, export a table as CSV, and load that"},
	{regexp.MustCompile(`^(#.*\n+)*(---\n|(- )?[\w./-]+:( .*)?\n+[ -]*[\w./-]+:( |\n))`), "YAML",
		`convert it to a JSON object of strings, and pipe that through "jq -c 'to_entries[]'"`},
	{regexp.MustCompile(`^(#.*\n+)*[\w./-]+=.*(\n+([\w./-]+=|#)|\n*$)`), "KEY=VALUE lines",
		`pipe them through: jq -Rc 'capture("^(?<key>[^#=]+)=(?<value>.*)")'`},
}

// nameFormat says what the input is and how to bring it in, or returns nil. It takes the input's first bytes, and the same
// as UTF-8.
func nameFormat(raw, text string) error {
	foreign := func(name, advice string) error { return malformed("the input is %s; %s", name, advice) }
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(text, "\ufeff \t\r\n"))
	if strings.HasPrefix(text, "{") || strings.HasPrefix(text, "[") {
		return nil // JSON, of which the reader has more to say
	}
	for _, f := range binaryFormats {
		if strings.HasPrefix(raw[min(f.offset, len(raw)):], f.magic) {
			return foreign(f.name, f.advice)
		}
	}
	if strings.ContainsRune(text, 0) {
		return foreign("binary data", "convert each record to a line such as "+sample)
	}
	for _, f := range textFormats {
		if f.pattern.MatchString(text) {
			return foreign(f.name, f.advice)
		}
	}
	// Without the option, Miller would drop the first record in silence.
	const header = `, which takes the first line for a header unless given --implicit-csv-header`
	switch separator := separatorOf(text); separator {
	case 0:
		return nil
	case ',':
		return foreign("CSV, not JSON Lines", fmt.Sprintf("pipe it through Miller, as %q%s", miller, header))
	case '\t':
		return foreign("TSV, not JSON Lines", fmt.Sprintf("use dump in place of scan, or pipe it through Miller, as %q%s",
			strings.Replace(miller, "--icsv", "--itsv", 1), header))
	default:
		return foreign(fmt.Sprintf("CSV with %q between fields, not JSON Lines", separator), fmt.Sprintf("pipe it through Miller, as %q%s",
			strings.Replace(miller, "--icsv", fmt.Sprintf("--icsv --ifs %q", separator), 1), header))
	}
}

// separatorOf returns the character that divides the most lines of a text into one number of fields, or 0 if none does so
// for half of them. The others may be a title, a total, or cut short.
func separatorOf(text string) (best rune) {
	mostRows := 0
	for _, separator := range "\t;|," { // a comma is the likeliest to be part of a field, so it loses a tie
		table := csv.NewReader(strings.NewReader(text))
		table.Comma, table.FieldsPerRecord, table.LazyQuotes = separator, -1, true
		rows, _ := table.ReadAll()
		withWidth := map[int]int{}
		for _, row := range rows {
			withWidth[len(row)]++
		}
		for width, count := range withWidth {
			if width > 1 && count > mostRows && 2*count >= len(rows) {
				best, mostRows = separator, count
			}
		}
	}
	return best
}
