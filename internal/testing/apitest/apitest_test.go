package apitest

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func linesOf(t *testing.T, source string) []string {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "p.go", "package p\n"+source, 0)
	must(t, err)
	pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
	must(t, err)
	return describe(pkg).lines
}

func TestOnlyAdditionsCanBeRecorded(t *testing.T) {
	const base = `
		const Max = 4
		type I interface { M() }
		type S struct { A int; b int }
		func (S) Get(key []byte) error { return nil }
		func F(n ...int) {}`
	for _, c := range []struct{ old, changed, want string }{
		{"key []byte", "name []byte", ""},
		{"b int", "c string", ""},
		{"b int", "B int", "make api"},
		{"func F", "func G() {}\nfunc F", "make api"},
		{"func F", "func f", "incompatible"},
		{"...int", "[]int", "incompatible"},
		{"Max = 4", "Max = 5", "incompatible"},
		{"A int", "A int64", "incompatible"},
		{"(S)", "(*S)", "incompatible"},
		{"M()", "M(); N()", "incompatible"},
		{"M()", "M(); n()", "incompatible"},
	} {
		path := filepath.Join(t.TempDir(), "api.txt")
		must(t, os.WriteFile(path, nil, 0o644))
		must(t, reconcile(path, linesOf(t, base), true))
		lines := linesOf(t, strings.Replace(base, c.old, c.changed, 1))
		if err := reconcile(path, lines, false); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q to %q gave %v, want %q", c.old, c.changed, err, c.want)
		}
		_ = reconcile(path, lines, true)
		if err := reconcile(path, lines, false); (err != nil) != (c.want == "incompatible") {
			t.Errorf("%q to %q, once recorded, gave %v", c.old, c.changed, err)
		}
	}
}
