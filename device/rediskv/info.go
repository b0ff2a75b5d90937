package rediskv

import (
	"fmt"
	"strconv"
	"strings"
)

// info is a reply to INFO: lines of NAME:VALUE, after a heading.
type info string

func (i info) text(name string) string {
	_, rest, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// number is 0 for a field that is absent.
func (i info) number(name string) int64 {
	n, _ := strconv.ParseInt(i.text(name), 10, 64)
	return n
}

func (i info) master() bool { return i.text("role") == "master" }

// hasWaitAOF goes by the version of Redis, which Valkey gives as 7.2.
func (i info) hasWaitAOF() bool {
	var major, minor int
	_, _ = fmt.Sscanf(i.text("redis_version"), "%d.%d", &major, &minor) // an unreadable version counts as old
	return major > 7 || major == 7 && minor >= 2
}
