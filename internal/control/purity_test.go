package control_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/knell/knell/"

// usable maps each package that pure code may import to the names that it may use.
type usable map[string]string

var pure = usable{
	"cmp": ".*", "errors": ".*", "maps": ".*", "math": ".*", "slices": ".*", "strconv": ".*", "strings": ".*",
	"fmt":                      "Errorf|Sprint.*|Append.*",
	"time":                     "Duration|Time|Unix.*|Parse.*|.*second|Second|Minute|Hour",
	module + "internal/limits": ".*",
}

// The simulator replays a seed only if these packages get all that varies from their callers.
func TestNoIOClockGoroutineOrGlobalRandomness(t *testing.T) {
	for dir, also := range map[string]usable{
		".": {
			"log/slog":                    "Attr|Level.*|Any|Bool|Duration|Int|Int64|String|Uint64",
			"math/rand/v2":                "Rand|New|NewPCG",
			module + "coherence":          ".*",
			module + "internal/nameforms": "Expand",
			module + "internal/split":     ".*",
			module + "internal/follow":    "Source",
			module + "bus":                "EncodeRequest|Err.*|Event|Parse.*|EncodeEvent|Subjects",
			module + "l2":                 "Logged",
			module + "internal/keyspace":  "Commit|Committed|Err.*|Head|Invalidation|Known|Progress|Proof|Registry|Rejected|Renewal|Renewed|Skipped",
		},
		"../split": {module + "coherence": ".*"},
		"../../coherence": {
			"sync": "Mutex|RWMutex", "sync/atomic": ".*", "github.com/cespare/xxhash/v2": ".*",
			"encoding/binary": "BigEndian", "encoding/hex": "Encode",
			// Its seeds are random, so that nobody can choose names that collide. They
			// decide nothing but collisions of 52 bits.
			"hash/maphash": ".*",
		},
	} {
		files, _ := filepath.Glob(filepath.Join(dir, "*.go"))
		if len(files) == 0 {
			t.Errorf("no Go files in %s", dir)
		}
		for _, file := range files {
			if !strings.HasSuffix(file, "_test.go") {
				checkPure(t, file, also)
			}
		}
	}
}

func checkPure(t *testing.T, name string, also usable) {
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, name, nil, parser.SkipObjectResolution)
	equal(t, "parsing "+name, err, nil)
	refuse := func(n ast.Node, what string) {
		t.Errorf("%v: %s is not allowed here", positions.Position(n.Pos()), what)
	}

	imported := make(map[string]*regexp.Regexp)
	for _, spec := range file.Imports {
		pkg, _ := strconv.Unquote(spec.Path.Value)
		names := pure[pkg] + also[pkg]
		if names == "" || spec.Name != nil {
			refuse(spec, "this import of "+pkg)
		}
		imported[path.Base(strings.TrimSuffix(pkg, "/v2"))] = regexp.MustCompile("^(" + names + ")$")
	}
	ast.Inspect(file, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.GoStmt:
			refuse(n, "a goroutine")
		case *ast.SelectStmt:
			refuse(n, "select")
		case *ast.SelectorExpr:
			if pkg, ok := n.X.(*ast.Ident); ok && imported[pkg.Name] != nil && !imported[pkg.Name].MatchString(n.Sel.Name) {
				refuse(n, pkg.Name+"."+n.Sel.Name)
			}
		}
		return true
	})
}
