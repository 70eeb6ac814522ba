package redismodel

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

func (in *interpreter) toLua(r reply) lua.LValue {
	switch r.kind {
	case kindInteger:
		return lua.LNumber(r.number)
	case kindBulk:
		return lua.LString(r.text)
	case kindStatus:
		return in.wrap("ok", r.text)
	case kindError:
		return in.wrap("err", r.text)
	case kindArray:
		table := in.lists.take(in.state, len(r.items), 0)
		for i, item := range r.items {
			table.RawSetInt(i+1, in.toLua(item))
		}
		return table
	default:
		return lua.LFalse
	}
}

func fromLua(v lua.LValue) reply {
	switch v := v.(type) {
	case lua.LString:
		return bulk(string(v))
	case lua.LNumber:
		return integer(int64(v))
	case lua.LBool:
		if v {
			return integer(1)
		}
	case *lua.LTable:
		if text, ok := v.RawGetString("err").(lua.LString); ok {
			return failure(oneLine(string(text)))
		}
		if text, ok := v.RawGetString("ok").(lua.LString); ok {
			return status(oneLine(string(text)))
		}
		items := make([]reply, 0, v.Len())
		for i := 1; v.RawGetInt(i) != lua.LNil; i++ {
			items = append(items, fromLua(v.RawGetInt(i)))
		}
		return array(items...)
	}
	return null
}

// oneLine makes a text fit for a status or an error, which a line break ends.
var oneLine = strings.NewReplacer("\r", " ", "\n", " ").Replace
