// Package apitest holds the exported names, verbs and flags to their listings in the directory api. A listing has one
// promise on each line, so a change is compatible if it only adds lines.
package apitest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// recordVariable is set by "make api".
const recordVariable = "KVR_RECORD_API"

// Check fails t unless the listing at path has exactly the given lines. Under "make api" it adds those that are new.
// Nothing removes a line.
func Check(t *testing.T, path string, lines []string) {
	t.Helper()
	if err := reconcile(path, lines, os.Getenv(recordVariable) != ""); err != nil {
		t.Error(err)
	}
}

func reconcile(path string, lines []string, record bool) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	lines = slices.Compact(slices.Sorted(slices.Values(lines)))
	broken, added := missingFrom(lines, promised), missingFrom(promised, lines)
	switch {
	case broken != "":
		return fmt.Errorf("incompatible change: %s promises these, so put them back, and give what is new a new name:%s", path, broken)
	case added == "":
		return nil
	case record:
		return os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644)
	}
	return fmt.Errorf(`%s lacks these; if they are to be kept for ever, run "make api" and commit the result:%s`, path, added)
}

// missingFrom lists the wanted lines that have lacks.
func missingFrom(have, wanted []string) string {
	var list strings.Builder
	for _, line := range wanted {
		if !slices.Contains(have, line) {
			list.WriteString("\n\t" + line)
		}
	}
	return list.String()
}

// Command lists the arguments and flags of cmd and of its verbs, each line starting with name.
func Command(name string, cmd *cobra.Command) []string {
	_, arguments, _ := strings.Cut(cmd.Use, " ")
	lines := []string{strings.TrimSpace(name + " " + arguments)}
	cmd.InitDefaultVersionFlag()
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		lines = append(lines, fmt.Sprintf("%s --%s %s = %q", name, f.Name, f.Value.Type(), f.DefValue))
		if f.Shorthand != "" {
			lines = append(lines, fmt.Sprintf("%s --%s is -%s", name, f.Name, f.Shorthand))
		}
	})
	for _, verb := range cmd.Commands() {
		for _, word := range append([]string{verb.Name()}, verb.Aliases...) {
			lines = append(lines, Command(name+" "+word, verb)...)
		}
	}
	return lines
}
