// Package scheme tells which back end a location names. The store and the commands share it, so that they agree on
// what is a plain path.
package scheme

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"sync"
)

// Directory is the scheme whose back end also takes plain paths.
const Directory = "sim"

var (
	// A scheme has two letters or more, so that a Windows drive is none.
	pattern = regexp.MustCompile(`^[a-z][a-z0-9+-]+:`)
	// almost matches a scheme that has capitals or has lost its colon.
	almost = regexp.MustCompile(`^([[:alpha:]][\w+-]+:|(nvme|samsung|rediss?(-cluster)?);?/(/|dev/))`)
	// dated matches a name whose first colon follows a year or is that of a time of day, as in backup-2026-12-24T18:00:00Z.
	// The two digits of the minutes tell that from HOST:PORT.
	dated       = regexp.MustCompile(`^[^:/]*((19|20)\d\d[^:/]*:|[-+_T\d]\d:[0-5]\d(\D|$))`)
	pathEscaper = strings.NewReplacer("%", "%25", "?", "%3F")
)

// Split returns a location's scheme and address. A plain path becomes an address of [Directory], with its "%" and
// "?" percent-encoded so that no part of it is taken for an option.
func Split(location string) (name, address string) {
	if IsPath(location) {
		return Directory, pathEscaper.Replace(location)
	}
	name, address, _ = strings.Cut(location, ":")
	return name, address
}

// Of returns a location's scheme.
func Of(location string) string {
	name, _ := Split(location)
	return name
}

// IsPath reports whether a location is a plain path.
func IsPath(location string) bool {
	name, _, _ := strings.Cut(location, ":")
	_, isRegistered := registered.Load(name)
	return !pattern.MatchString(location) || dated.MatchString(location) && !isRegistered
}

var registered sync.Map

// Register notes that a back end has this scheme, so that none of its locations is taken for a name with a time in it.
func Register(name string) { registered.Store(name, nil) }

// Stream is what other commands take for standard input or output.
const Stream = "-"

// ErrStream refuses Stream as the name of a directory.
var ErrStream = errors.New(`"-" is taken for a stream, which a store cannot be; name a directory, or write ./- for one of that name`)

// CheckTyping refuses what would be made as a directory though none was meant: a mistyped scheme, or Stream. Its error
// leaves the location out, since that may hold a password.
func CheckTyping(location string) error {
	for _, member := range Members(location) {
		isMistyped := IsPath(member) && almost.MatchString(member) && !dated.MatchString(member)
		if !isMistyped && member != Stream {
			continue
		}
		switch _, err := os.Lstat(member); {
		case err == nil:
		case isMistyped:
			return errors.New("write a scheme in lower case and with a colon, as in nvme:/dev/ng0n1, or start a directory's name with ./")
		default:
			return ErrStream
		}
	}
	return nil
}
