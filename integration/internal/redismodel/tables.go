package redismodel

import lua "github.com/yuin/gopher-lua"

const maxRecycled = 16

// recycler hands out the same tables in each run. That is safe because no table
// outlives its script, and worth it because gopher-lua's are dear to make.
type recycler struct {
	tables []*lua.LTable
	used   int
}

// take returns an empty table.
func (r *recycler) take(l *lua.LState, elements, fields int) *lua.LTable {
	if r.used == len(r.tables) {
		if r.used == maxRecycled {
			return l.CreateTable(elements, fields)
		}
		r.tables = append(r.tables, l.CreateTable(elements, fields))
	}
	table := r.tables[r.used]
	r.used++
	for range table.Len() {
		table.Remove(0) // the last
	}
	table.ForEach(func(key, _ lua.LValue) { table.RawSet(key, lua.LNil) })
	return table
}

// record makes a table of its arguments, which are names and values.
func (in *interpreter) record(l *lua.LState) int {
	table := in.records.take(l, 0, l.GetTop()/2)
	for arg := 1; arg < l.GetTop(); arg += 2 {
		table.RawSet(l.Get(arg), l.Get(arg+1))
	}
	l.Push(table)
	return 1
}

// wrap makes the table that stands for a status or an error.
func (in *interpreter) wrap(name, text string) *lua.LTable {
	table := in.wrappers.take(in.state, 0, 1)
	table.RawSetString(name, lua.LString(text))
	return table
}

func (in *interpreter) list(values []string) *lua.LTable {
	table := in.lists.take(in.state, len(values), 0)
	for i, v := range values {
		table.RawSetInt(i+1, lua.LString(v))
	}
	return table
}
