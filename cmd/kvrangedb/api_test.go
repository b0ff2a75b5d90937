package main

import (
	"fmt"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/apitest"
)

func TestAPI(t *testing.T) {
	lines := apitest.Command(programName, newRoot(&app{ctx: t.Context(), out: newOutput(t.Context(), os.Stdout)}))
	for meaning, s := range map[string]status{
		"absent key": exitAbsent, "bad arguments": exitUsage, "no store": exitNoStore, "in use": exitInUse,
		"damage": exitDamage, "cannot write": exitCannotWrite, "other failure": exitFailure,
	} {
		lines = append(lines, fmt.Sprintf("exit status %d: %s", s, meaning))
	}
	apitest.Check(t, "../../api/kvrangedb.txt", lines)
}
