package apitest

import (
	"fmt"
	"go/types"
	"regexp"
	"strings"
)

// A description is what a package exports, a promise to a line.
type description struct {
	pkg   *types.Package
	lines []string
	// hidden has the lines that name a type which a user cannot.
	hidden []string
}

func describe(pkg *types.Package) *description {
	d := &description{pkg: pkg}
	d.addf("package %s", pkg.Name())
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			d.addObject(object)
		}
	}
	return d
}

// hiddenType matches an internal package, or an unexported name after a package path.
var hiddenType = regexp.MustCompile(`/internal/|\w\.[a-z]\w*([^\w/.]|$)`)

func (d *description) addf(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	if hiddenType.MatchString(line) {
		d.hidden = append(d.hidden, line)
	}
	line = strings.ReplaceAll(line, d.pkg.Path()+".", "")
	d.lines = append(d.lines, strings.ReplaceAll(d.pkg.Path()+": "+line, module+"/", ""))
}

func (d *description) addObject(object types.Object) {
	switch o := object.(type) {
	case *types.Const:
		d.addf("const %s %v = %s", o.Name(), o.Type(), o.Val().ExactString())
	case *types.Var:
		d.addf("var %s %s", o.Name(), typeText(o.Type()))
	case *types.Func:
		d.addf("func %s%s", o.Name(), signatureText(o.Signature()))
	case *types.TypeName:
		if named, ok := o.Type().(*types.Named); ok {
			d.addType(named)
		} else {
			d.addf("type %s = %s", o.Name(), typeText(types.Unalias(o.Type())))
		}
	}
}

func (d *description) addType(t *types.Named) {
	name := t.Obj().Name()
	heading := "type " + name + parametersText(t.TypeParams())
	switch u := t.Underlying().(type) {
	case *types.Interface:
		// Users implement interfaces, so one more method must change a line.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name())
			d.addf("type %s, method %s%s", name, m.Name(), signatureText(m.Signature()))
		}
		d.addf("%s interface { %s }", heading, strings.Join(methods, ", "))
		return
	case *types.Struct:
		d.addf("%s struct", heading)
		for field := range u.Fields() {
			if field.Exported() {
				d.addf("type %s, field %s %s", name, field.Name(), typeText(field.Type()))
			}
		}
	default:
		d.addf("%s %s", heading, typeText(u))
	}
	onValue := types.NewMethodSet(t)
	for selection := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if m := selection.Obj().(*types.Func); m.Exported() {
			receiver := "*" + name
			if onValue.Lookup(m.Pkg(), m.Name()) != nil {
				receiver = name
			}
			d.addf("func (%s) %s%s", receiver, m.Name(), signatureText(m.Signature()))
		}
	}
}

// typeText leaves out the names of parameters, which are no promise.
func typeText(t types.Type) string {
	if signature, ok := t.(*types.Signature); ok {
		return "func" + signatureText(signature)
	}
	return t.String()
}

func signatureText(s *types.Signature) string {
	list := func(tuple *types.Tuple) (texts []string) {
		for v := range tuple.Variables() {
			texts = append(texts, typeText(v.Type()))
		}
		return texts
	}
	in, out := list(s.Params()), list(s.Results())
	if last := len(in) - 1; s.Variadic() {
		in[last] = "..." + strings.TrimPrefix(in[last], "[]")
	}
	results := strings.Join(out, ", ")
	if len(out) > 1 {
		results = "(" + results + ")"
	}
	return strings.TrimSpace(fmt.Sprintf("%s(%s) %s", parametersText(s.TypeParams()), strings.Join(in, ", "), results))
}

func parametersText(parameters *types.TypeParamList) string {
	var texts []string
	for p := range parameters.TypeParams() {
		texts = append(texts, fmt.Sprint(p, " ", p.Constraint()))
	}
	if texts == nil {
		return ""
	}
	return "[" + strings.Join(texts, ", ") + "]"
}
