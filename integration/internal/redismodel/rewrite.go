package redismodel

import (
	"fmt"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/ast"
)

// linkPrefix marks a string constant that stands for a Go function.
const linkPrefix = "\x00link "

var (
	libraries       = []string{"math", "redis", "string", "table"}
	globalFunctions = []string{"error", "ipairs", "select", "tonumber", "tostring", "type", "unpack"}
)

// rewrite changes what gopher-lua would run wrongly or slowly.
func rewrite(chunk []ast.Stmt) {
	locals := scope{}
	walker{
		locals.declare, func(s *ast.AssignStmt) ast.Stmt { return s }, func(e ast.Expr) ast.Expr { return e },
	}.block(chunk)
	walker{locals.declare, locals.assignment, locals.expression}.block(chunk)
}

// scope has every name that is local anywhere in a script.
type scope map[string]bool

func (s scope) declare(names ...string) {
	for _, name := range names {
		s[name] = true
	}
}

// builtin returns the name of the library or function that e refers to, if any.
func (s scope) builtin(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.IdentExpr:
		if !s[e.Value] && (slices.Contains(libraries, e.Value) || slices.Contains(globalFunctions, e.Value)) {
			return e.Value
		}
	case *ast.AttrGetExpr:
		if key, ok := e.Key.(*ast.StringExpr); ok && slices.Contains(libraries, s.builtin(e.Object)) {
			return s.builtin(e.Object) + "." + key.Value
		}
	}
	return ""
}

// assignment passes the values through temporaries. gopher-lua would overwrite a
// local that is still to be read, as in "a, b = b, a" or "a = f(a)".
func (s scope) assignment(a *ast.AssignStmt) ast.Stmt {
	values := placed(a, &ast.LocalAssignStmt{Exprs: a.Rhs})
	var fields, variables []ast.Stmt
	for i, target := range a.Lhs {
		// One script must not change what the next one sees.
		if name := s.builtin(target); name != "" {
			panic(gap("assigning to %s, which Redis refuses", name))
		}
		temporary := placed(a, &ast.IdentExpr{Value: fmt.Sprint("(value ", i, ")")})
		values.Names = append(values.Names, temporary.Value)
		single := placed(a, &ast.AssignStmt{Lhs: []ast.Expr{target}, Rhs: []ast.Expr{temporary}})
		if _, ok := target.(*ast.IdentExpr); ok {
			variables = append(variables, single)
		} else {
			fields = append(fields, single)
		}
	}
	return placed(a, &ast.DoBlockStmt{Stmts: slices.Concat([]ast.Stmt{values}, fields, variables)})
}

// expression makes joining strings a call, since gopher-lua would keep more than
// 14 digits of a number. For speed, a table of named fields is made by a call
// too, and a library function becomes a constant.
func (s scope) expression(e ast.Expr) ast.Expr {
	switch e := e.(type) {
	case *ast.FuncCallExpr:
		if name := s.builtin(e.Func); name != "" {
			e.Func = linked(e.Func, name)
		}
	case *ast.StringConcatOpExpr:
		if rest, ok := e.Rhs.(*ast.FuncCallExpr); ok && isLinked(rest.Func, "concat") {
			return callTo(e, "concat", append([]ast.Expr{e.Lhs}, rest.Args...))
		}
		return callTo(e, "concat", []ast.Expr{e.Lhs, e.Rhs})
	case *ast.TableExpr:
		var pairs []ast.Expr
		for _, f := range e.Fields {
			if _, named := f.Key.(*ast.StringExpr); !named {
				return e
			}
			pairs = append(pairs, f.Key, f.Value)
		}
		// Arguments take registers, of which a function has 200.
		if len(pairs) > 0 && len(pairs) <= 50 {
			return callTo(e, "record", pairs)
		}
	}
	return e
}

// placed gives a new node the lines of an old one, for errors.
func placed[N ast.PositionHolder](old ast.PositionHolder, node N) N {
	node.SetLine(old.Line())
	node.SetLastLine(old.LastLine())
	return node
}

func linked(at ast.Expr, name string) ast.Expr {
	return placed(at, &ast.StringExpr{Value: linkPrefix + name})
}

func isLinked(e ast.Expr, name string) bool {
	constant, ok := e.(*ast.StringExpr)
	return ok && constant.Value == linkPrefix+name
}

// callTo returns a call that takes one value from each argument, and gives one.
func callTo(at ast.Expr, name string, args []ast.Expr) ast.Expr {
	switch last := args[len(args)-1].(type) {
	case *ast.FuncCallExpr:
		last.AdjustRet = true
	case *ast.Comma3Expr:
		last.AdjustRet = true
	}
	return placed(at, &ast.FuncCallExpr{Func: linked(at, name), Args: args, AdjustRet: true})
}

// link returns a copy of compiled code with this interpreter's functions in it.
func (in *interpreter) link(code *lua.FunctionProto) *lua.FunctionProto {
	own := *code
	own.Constants, own.FunctionPrototypes = slices.Clone(code.Constants), slices.Clone(code.FunctionPrototypes)
	for i, constant := range own.Constants {
		if name, ok := strings.CutPrefix(constant.String(), linkPrefix); ok {
			own.Constants[i] = in.resolve(name)
		}
	}
	for i, inner := range own.FunctionPrototypes {
		own.FunctionPrototypes[i] = in.link(inner)
	}
	return &own
}

func (in *interpreter) resolve(name string) lua.LValue {
	switch name {
	case "concat":
		return in.state.NewFunction(in.concat)
	case "record":
		return in.state.NewFunction(in.record)
	}
	v := lua.LValue(in.state.G.Global)
	for part := range strings.SplitSeq(name, ".") {
		if v = v.(*lua.LTable).RawGetString(part); v == lua.LNil {
			panic(gap("%q in Lua", name))
		}
	}
	return v
}
