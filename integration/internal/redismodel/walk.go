package redismodel

import "github.com/yuin/gopher-lua/ast"

// walker visits a syntax tree from the leaves up.
type walker struct {
	// declare is told the names of locals and parameters.
	declare func(names ...string)
	// assignment and expression return what to put in a node's place.
	assignment func(*ast.AssignStmt) ast.Stmt
	expression func(ast.Expr) ast.Expr
}

func (w walker) block(statements []ast.Stmt) {
	for i, statement := range statements {
		switch s := statement.(type) {
		case *ast.AssignStmt:
			w.list(s.Lhs)
			w.list(s.Rhs)
			statements[i] = w.assignment(s)
		case *ast.LocalAssignStmt:
			w.declare(s.Names...)
			w.list(s.Exprs)
		case *ast.FuncCallStmt:
			w.visit(&s.Expr)
		case *ast.DoBlockStmt:
			w.block(s.Stmts)
		case *ast.WhileStmt:
			w.visit(&s.Condition)
			w.block(s.Stmts)
		case *ast.RepeatStmt:
			w.visit(&s.Condition)
			w.block(s.Stmts)
		case *ast.IfStmt:
			w.visit(&s.Condition)
			w.block(s.Then)
			w.block(s.Else)
		case *ast.NumberForStmt:
			w.declare(s.Name)
			w.visit(&s.Init, &s.Limit, &s.Step)
			w.block(s.Stmts)
		case *ast.GenericForStmt:
			w.declare(s.Names...)
			w.list(s.Exprs)
			w.block(s.Stmts)
		case *ast.ReturnStmt:
			w.list(s.Exprs)
		case *ast.BreakStmt:
		default:
			panic(gap("a %T in Lua", s))
		}
	}
}

func (w walker) list(expressions []ast.Expr) {
	for i := range expressions {
		w.visit(&expressions[i])
	}
}

func (w walker) visit(places ...*ast.Expr) {
	for _, place := range places {
		switch e := (*place).(type) {
		case nil:
			continue
		case *ast.AttrGetExpr:
			w.visit(&e.Object, &e.Key)
		case *ast.TableExpr:
			for _, f := range e.Fields {
				w.visit(&f.Key, &f.Value)
			}
		case *ast.FuncCallExpr:
			w.visit(&e.Func, &e.Receiver)
			w.list(e.Args)
		case *ast.LogicalOpExpr:
			w.visit(&e.Lhs, &e.Rhs)
		case *ast.RelationalOpExpr:
			w.visit(&e.Lhs, &e.Rhs)
		case *ast.StringConcatOpExpr:
			w.visit(&e.Lhs, &e.Rhs)
		case *ast.ArithmeticOpExpr:
			w.visit(&e.Lhs, &e.Rhs)
		case *ast.UnaryMinusOpExpr:
			w.visit(&e.Expr)
		case *ast.UnaryNotOpExpr:
			w.visit(&e.Expr)
		case *ast.UnaryLenOpExpr:
			w.visit(&e.Expr)
		case *ast.FunctionExpr:
			w.declare(e.ParList.Names...)
			w.block(e.Stmts)
		}
		*place = w.expression(*place)
	}
}
