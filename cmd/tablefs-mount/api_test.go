//go:build linux

package main

import (
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/apitest"
)

func TestAPI(t *testing.T) {
	var lines []string
	for _, name := range []string{programName, "mount.tablefs"} {
		lines = append(lines, apitest.Command(name, newCommand(name))...)
	}
	for _, o := range options {
		lines = append(lines, strings.TrimSuffix("-o "+o.name+"="+o.value, "="))
	}
	apitest.Check(t, "../../api/tablefs-mount.txt", lines)
}
