// Package scheme tells which back end a location names. The store and the commands share it, so that they agree on
// what is a plain path.
package scheme

import (
	"errors"
	"os"
	"regexp"
	"strings"
)

// Directory is the scheme whose back end also takes plain paths.
const Directory = "sim"

var (
	// A scheme has two letters or more, so that a Windows drive is none.
	pattern = regexp.MustCompile(`^[a-z][a-z0-9+-]+:`)
	// almost matches a scheme that has capitals or has lost its colon.
	almost      = regexp.MustCompile(`^([[:alpha:]][\w+-]+:|(nvme|samsung|rediss?(-cluster)?);?/(/|dev/))`)
	pathEscaper = strings.NewReplacer("%", "%25", "?", "%3F")
)

// Split returns a location's scheme and address. A plain path becomes an address of [Directory], with its "%" and
// "?" percent-encoded so that no part of it is taken for an option.
func Split(location string) (name, address string) {
	if prefix := pattern.FindString(location); prefix != "" {
		return prefix[:len(prefix)-1], location[len(prefix):]
	}
	return Directory, pathEscaper.Replace(location)
}

// Of returns a location's scheme.
func Of(location string) string {
	name, _ := Split(location)
	return name
}

// IsPath reports whether a location is a plain path.
func IsPath(location string) bool { return !pattern.MatchString(location) }

// CheckTyping refuses a mistyped scheme, which would be made as a directory. Its error leaves the location out, since
// that may hold a password.
func CheckTyping(location string) error {
	if IsPath(location) && almost.MatchString(location) {
		if _, err := os.Lstat(location); err != nil {
			return errors.New("write a scheme in lower case and with a colon, as in nvme:/dev/ng0n1, or start a directory's name with ./")
		}
	}
	return nil
}
