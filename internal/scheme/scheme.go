// Package scheme tells which back end a location names. The store and the commands share it, so that they agree on
// what is a plain path.
package scheme

import (
	"regexp"
	"strings"
)

// Directory is the scheme whose back end also takes plain paths.
const Directory = "sim"

var (
	// A scheme has two letters or more, so that a Windows drive is none.
	pattern     = regexp.MustCompile(`^[a-z][a-z0-9+-]+:`)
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
