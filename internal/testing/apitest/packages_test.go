package apitest

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	module = "github.com/kvrangedb/kvr"
	root   = "../../.."
)

// publicSources parses the files of each package that users can import, whatever their build constraints.
func publicSources(t *testing.T) map[string][]*ast.File {
	sources := map[string][]*ast.File{}
	must(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "cmd", "experiments", "internal", "testdata"}, entry.Name()):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, name), nil, parser.SkipObjectResolution)
		pkg := path.Join(module, path.Dir(name))
		sources[pkg] = append(sources[pkg], file)
		return err
	}))
	return sources
}

type listedPackage struct {
	ImportPath, Export string
	Module             *struct{ Path string }
}

func goList(t *testing.T, args ...string) (packages []listedPackage) {
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list", "-json=ImportPath,Export,Module"}, args...)...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, &stderr)
	}
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var p listedPackage
		must(t, decoder.Decode(&p))
		packages = append(packages, p)
	}
	return packages
}

func TestAPI(t *testing.T) {
	sources := publicSources(t)
	args := []string{"-export"}
	for pkg := range sources {
		args = append(args, pkg)
	}
	exports := map[string]string{}
	for _, p := range goList(t, args...) {
		exports[p.ImportPath] = p.Export
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(pkg string) (io.ReadCloser, error) { return os.Open(exports[pkg]) })
	var lines []string
	for name, files := range sources {
		pkg, err := compiled.Import(name)
		must(t, err)
		d := describe(pkg)
		lines = append(lines, d.lines...)
		for _, line := range d.hidden {
			t.Errorf("%s names a type that users cannot: %s", name, line)
		}
		// So one listing holds for every system, with or without cgo.
		for _, file := range files {
			for _, declared := range declaredNames(file) {
				if declared.IsExported() && pkg.Scope().Lookup(declared.Name) == nil {
					t.Errorf("%s exports %s in other builds only; declare it in all", name, declared)
				}
			}
		}
	}
	Check(t, filepath.Join(root, "api/go.txt"), lines)
}

func declaredNames(file *ast.File) (names []*ast.Ident) {
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.File, *ast.GenDecl:
			return true
		case *ast.ValueSpec:
			names = append(names, n.Names...)
		case *ast.TypeSpec:
			names = append(names, n.Name)
		case *ast.FuncDecl:
			if n.Recv == nil {
				names = append(names, n.Name)
			}
		}
		return false
	})
	return names
}

// The list is of what may be linked, so that FUSE, Redis, Prometheus, another engine or anything new all fail.
func TestLibrariesLinkLittle(t *testing.T) {
	allowed := []string{
		module, "github.com/klauspost/cpuid/v2",
		"github.com/klauspost/compress", "github.com/tidwall/btree", "github.com/zeebo/xxh3", "golang.org/x/sync", "golang.org/x/sys",
	}
	publicSources(t) // reading them keeps "go test" from reusing an old result
	for _, library := range []string{"kvrangedb", "tablefs", "flexspace"} {
		packages := goList(t, "-deps", module+"/"+library)
		if len(packages) == 0 {
			t.Errorf("nothing is listed for %s", library)
		}
		for _, p := range packages {
			if p.Module != nil && !slices.Contains(allowed, p.Module.Path) {
				t.Errorf("a program that imports only %s links %s", library, p.ImportPath)
			}
		}
	}
}

func TestModuleCanBeInstalled(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(root, "go.mod"))
	must(t, err)
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, "replace") || strings.HasPrefix(line, "exclude") {
			t.Errorf(`"go install PACKAGE@VERSION" refuses a go.mod with %q`, line)
		}
	}
}
