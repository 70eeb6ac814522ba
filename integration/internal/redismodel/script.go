package redismodel

import (
	"crypto/sha1"
	"encoding/hex"
	"strings"
	"sync"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/parse"
)

// chunkName is what Redis calls a script in its errors.
const chunkName = "user_script"

// script never changes, so all servers share it.
type script struct {
	sha  string
	code *lua.FunctionProto
}

// compiled maps the source of each script that was ever run to its *script.
var compiled sync.Map

func compile(source string) (*script, error) {
	if known, ok := compiled.Load(source); ok {
		return known.(*script), nil
	}
	if strings.HasPrefix(source, "#!") {
		panic(gap("a script with a shebang"))
	}
	chunk, err := parse.Parse(strings.NewReader(source), chunkName)
	if err != nil {
		return nil, err
	}
	rewrite(chunk)
	code, err := lua.Compile(chunk, chunkName)
	if err != nil {
		return nil, err
	}
	// Otherwise each run would make a table named arg, which Redis does not.
	code.IsVarArg &^= lua.VarArgNeedsArg
	known, _ := compiled.LoadOrStore(source, &script{sha1Hex(source), code})
	return known.(*script), nil
}

func sha1Hex(s string) string {
	sum := sha1.Sum([]byte(s))
	return hex.EncodeToString(sum[:])
}

// eval runs EVAL or EVALSHA.
func (s *Server) eval(name string, args []string) reply {
	if len(args) < 2 {
		return wrongArity(name)
	}
	keys, ok := parseInteger(args[1])
	switch {
	case !ok:
		return notInteger
	case keys > int64(len(args)-2):
		return failure("ERR Number of keys can't be greater than number of args")
	case keys < 0:
		return failure("ERR Number of keys can't be negative")
	}
	var sc *script
	if name == "eval" {
		var err error
		if sc, err = compile(args[0]); err != nil {
			return failure("ERR Error compiling script (new function): " + strings.TrimSpace(err.Error()))
		}
		s.scripts[sc.sha] = sc
	} else if sc = s.scripts[strings.ToLower(args[0])]; sc == nil {
		return failure("NOSCRIPT No matching script. Please use EVAL.")
	}
	in := interpreters.Get().(*interpreter)
	r := in.run(s, sc, args[2:2+keys], args[2+keys:])
	interpreters.Put(in)
	return r
}
