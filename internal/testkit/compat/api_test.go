package compat

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/knell/knell"

func goList(t *testing.T, args ...string) []string {
	t.Helper()
	// Built as this test was, the packages are in the build cache already.
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append([]string{"-race"}, args...)
	}
	cmd := exec.Command("go", append([]string{"list"}, args...)...)
	cmd.Dir, cmd.Stderr = "../../..", os.Stderr
	out, err := cmd.Output()
	must(t, err)
	return strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' })
}

func TestGoAPI(t *testing.T) {
	public := slices.DeleteFunc(goList(t, "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./..."),
		func(path string) bool { return strings.Contains(path, "/internal/") })
	exports := map[string]string{}
	for _, line := range goList(t, append([]string{"-export", "-f", "{{.ImportPath}}={{.Export}}"}, public...)...) {
		path, file, _ := strings.Cut(line, "=")
		exports[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })

	var lines []string
	for _, path := range public {
		pkg, err := packages.Import(path)
		must(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				for _, feature := range features(pkg.Scope().Lookup(name)) {
					lines = append(lines, pkg.Name()+": "+feature)
				}
			}
		}
	}
	for _, line := range lines {
		if strings.Contains(line, "/internal/") {
			t.Errorf("users cannot name a type in %s", line)
		}
	}
	Hold(t, "../../../api/go.txt", lines)
}

// features returns one line for each thing about o that a program can rely on.
func features(o types.Object) (lines []string) {
	qualify := func(p *types.Package) string {
		if p == o.Pkg() {
			return ""
		}
		return strings.TrimPrefix(p.Path(), "github.com/knell/")
	}
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	named, ok := o.Type().(*types.Named)
	if _, isType := o.(*types.TypeName); !isType || !ok {
		if c, ok := o.(*types.Const); ok {
			return []string{types.ObjectString(o, qualify) + " = " + c.Val().ExactString()}
		}
		return []string{types.ObjectString(o, qualify)}
	}
	name := types.TypeString(named, qualify)
	if fields, ok := named.Underlying().(*types.Struct); ok {
		add("type %s struct", name)
		for f := range fields.Fields() {
			if f.Exported() {
				add("type %s, field %s %s", o.Name(), f.Name(), types.TypeString(f.Type(), qualify))
			}
		}
	} else {
		// An interface is one line, since adding a method breaks its implementations.
		add("type %s %s", name, types.TypeString(named.Underlying(), qualify))
	}
	for m := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if m.Obj().Exported() {
			add("type %s, method %s%s", o.Name(), m.Obj().Name(), strings.TrimPrefix(types.TypeString(m.Type(), qualify), "func"))
		}
	}
	return lines
}

// The linter sees only direct imports.
func TestWhatTheLibraryLinks(t *testing.T) {
	heavy := []string{"nats-server", "miniredis", "testcontainers", "spf13", "prometheus", "protobuf"}
	for pkg, banned := range map[string][]string{module: heavy, module + "/bus": append(heavy, "go-redis")} {
		linked := goList(t, "-deps", pkg)
		if !slices.Contains(linked, "github.com/nats-io/nats.go") {
			t.Errorf("%s links only %v", pkg, linked)
		}
		for _, dep := range linked {
			if slices.ContainsFunc(banned, func(name string) bool { return strings.Contains(dep, name) }) {
				t.Errorf("%s links %s", pkg, dep)
			}
		}
	}
}
