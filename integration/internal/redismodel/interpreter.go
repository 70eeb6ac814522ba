package redismodel

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	lua "github.com/yuin/gopher-lua"
)

// interpreters are shared by all servers, since a run leaves nothing in one
// that the next can see.
var interpreters = sync.Pool{New: func() any { return newInterpreter() }}

// interpreter is a Lua state that looks like Redis's from inside.
type interpreter struct {
	state    *lua.LState
	patterns map[string]*pattern
	linked   map[*script]*lua.LFunction

	lists, records, wrappers recycler
	// words and buffer are scratch space.
	words  []string
	buffer []byte

	// The rest belongs to the running script.
	server *Server
	wrote  bool
	// raisedAt is where the script raised its error, as "user_script:<line>:".
	raisedAt string
}

func newInterpreter() *interpreter {
	state := lua.NewState(lua.Options{
		SkipOpenLibs: true, CallStackSize: 200, RegistrySize: 256, RegistryGrowStep: 1024, RegistryMaxSize: 1 << 16,
	})
	in := &interpreter{state: state, patterns: map[string]*pattern{}, linked: map[*script]*lua.LFunction{}}
	in.openLibraries()
	return in
}

func (in *interpreter) run(s *Server, sc *script, keys, args []string) reply {
	l := in.state
	in.server, in.wrote, in.raisedAt = s, false, ""
	in.lists.used, in.records.used, in.wrappers.used = 0, 0, 0
	l.G.Global.RawSetString("KEYS", in.list(keys))
	l.G.Global.RawSetString("ARGV", in.list(args))
	if in.linked[sc] == nil {
		in.linked[sc] = l.NewFunctionFromProto(in.link(sc.code))
	}
	l.Push(in.linked[sc])
	err := l.PCall(0, 1, nil)
	in.server = nil
	if err != nil {
		return in.explain(sc, err)
	}
	r := fromLua(l.Get(-1))
	l.Pop(1)
	return r
}

// explain words a script's failure as Redis does.
func (in *interpreter) explain(sc *script, err error) reply {
	var raised *lua.ApiError
	if !errors.As(err, &raised) || raised.Type == lua.ApiErrorPanic {
		panic(err)
	}
	message, at := "ERR "+raised.Object.String(), in.raisedAt
	if table, ok := raised.Object.(*lua.LTable); ok {
		message = table.RawGetString("err").String()
	}
	if at == "" {
		at, _, _ = strings.Cut(raised.Object.String(), " ")
	}
	return failure(oneLine(fmt.Sprintf("%s script: %s, on @%s.", message, sc.sha, strings.TrimSuffix(at, ":"))))
}

// raise ends the script with an error value.
func (in *interpreter) raise(v lua.LValue) {
	in.raisedAt = in.state.Where(1)
	in.state.Error(v, 0)
}

func (in *interpreter) call(l *lua.LState) int {
	r := in.command(l)
	if r.kind == kindError {
		in.raise(in.toLua(r))
	}
	l.Push(in.toLua(r))
	return 1
}

func (in *interpreter) pcall(l *lua.LState) int {
	l.Push(in.toLua(in.command(l)))
	return 1
}

// command runs the command that is on the stack.
func (in *interpreter) command(l *lua.LState) reply {
	words := in.words[:0]
	for i := range l.GetTop() {
		switch v := l.Get(i + 1).(type) {
		case lua.LString:
			words = append(words, string(v))
		case lua.LNumber:
			words = append(words, formatFloat(float64(v), exactDigits))
		default:
			return failure("ERR Lua redis lib command arguments must be strings or integers")
		}
	}
	if in.words = words; len(words) == 0 {
		return failure("ERR Please specify at least one argument for this redis lib call")
	}
	s, c := in.server, commandNamed(words[0])
	switch {
	case !c.accepts(len(words)):
		return failure("ERR Wrong number of args calling Redis command from script")
	case s.infoDenied && c.name == "info":
		return failure("ERR The user executing the script can't run this command or subcommand")
	case s.full && c.effect == grows && !in.wrote:
		return outOfMemory
	}
	// A write counts even if it fails or changes nothing.
	in.wrote = in.wrote || c.effect != reads
	return c.run(s, words[1:])
}

func (in *interpreter) errorReply(l *lua.LState) int {
	message, ok := l.Get(1).(lua.LString)
	if !ok || l.GetTop() != 1 {
		message = "ERR wrong number or type of arguments"
	}
	text := strings.TrimPrefix(string(message), "-")
	if !strings.Contains(text, " ") {
		text = "ERR " + text
	}
	l.Push(in.toLua(failure(text)))
	return 1
}

func sha1hex(l *lua.LState) int {
	l.Push(lua.LString(sha1Hex(checkString(l, 1))))
	return 1
}
