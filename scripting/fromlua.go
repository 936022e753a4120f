package scripting

import (
	"cmp"
	"math"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// maxReplyDepth is above the nesting that Redis allows. A table that holds
// itself gets there.
const maxReplyDepth = 8000

// reply writes a script's result as its reply. No Lua code runs meanwhile, so
// metatables have no say.
func (m *machine) reply(result lua.LValue) error {
	call := m.run.call
	writeTo := func(out resp.Writer) error {
		w := replyWriter{Writer: out, m: m, room: cmp.Or(call.Config.LuaMemoryLimit, math.MaxInt64)}
		return w.write(result, 0)
	}
	if t, ok := result.(*lua.LTable); ok {
		if msg, ok := t.RawGetString("err").(lua.LString); ok {
			return returnedError(msg)
		}
		// A reply that is too large is refused before it takes any memory.
		if err := writeTo(resp.Discard); err != nil {
			return err
		}
	}
	return writeTo(call.Reply)
}

type replyWriter struct {
	resp.Writer
	m *machine
	// room is what is left of the memory limit. A few small tables that hold
	// each other twice over make a vast reply.
	room int64
}

func (w *replyWriter) write(value lua.LValue, depth int) error {
	if why := w.m.run.killed.Load(); why != nil {
		return *why
	}
	if depth > maxReplyDepth {
		return returnedError("ERR reached lua stack limit")
	}
	if err := w.spend(valueOverhead); err != nil {
		return err
	}
	switch v := value.(type) {
	case lua.LString:
		return w.text(w.Bulk, v)
	case lua.LNumber:
		w.Int(truncate(float64(v)))
	case lua.LBool:
		switch {
		case w.m.protocol == 3:
			w.Bool(bool(v))
		case bool(v):
			w.Int(1)
		default:
			w.Null()
		}
	case *lua.LTable:
		return w.table(v, depth+1)
	default:
		w.Null()
	}
	return nil
}

func (w *replyWriter) spend(bytes int) error {
	if w.room -= int64(bytes); w.room < 0 {
		return lua51.ErrMemory
	}
	return nil
}

func (w *replyWriter) text(write func(string), s lua.LString) error {
	err := w.spend(len(s))
	if err == nil {
		write(string(s))
	}
	return err
}

// truncate is C's cast to an integer as x86 does it, whatever this machine is.
func truncate(f float64) int64 {
	if f >= math.MinInt64 && f < math.MaxInt64 {
		return int64(f)
	}
	return math.MinInt64
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

func (w *replyWriter) table(t *lua.LTable, depth int) error {
	if msg, ok := t.RawGetString("err").(lua.LString); ok {
		return w.text(w.Error, msg)
	}
	if status, ok := t.RawGetString("ok").(lua.LString); ok {
		return w.text(w.Status, status)
	}
	if f, ok := t.RawGetString("double").(lua.LNumber); ok {
		w.Double(float64(f))
		return nil
	}
	if digits, ok := t.RawGetString("big_number").(lua.LString); ok {
		return w.text(func(s string) { w.BigNumber(lineBreaks.Replace(s)) }, digits)
	}
	if verbatim, ok := t.RawGetString("verbatim_string").(*lua.LTable); ok {
		format, hasFormat := verbatim.RawGetString("format").(lua.LString)
		if text, ok := verbatim.RawGetString("string").(lua.LString); ok && hasFormat {
			return w.text(func(s string) { w.Verbatim((string(format[:min(len(format), 3)]) + "   ")[:3], s) }, text)
		}
	}
	if entries, ok := t.RawGetString("map").(*lua.LTable); ok {
		items := w.entries(entries, true)
		w.Map(len(items) / 2)
		return w.all(items, depth)
	}
	if members, ok := t.RawGetString("set").(*lua.LTable); ok {
		items := w.entries(members, false)
		w.Set(len(items))
		return w.all(items, depth)
	}

	n := 0
	for lua51.RawGet(w.m.vm.L, t, lua.LNumber(n+1)) != lua.LNil {
		n++
	}
	if err := w.spend(n); err != nil {
		return err
	}
	w.Array(n)
	for i := range n {
		if err := w.write(lua51.RawGet(w.m.vm.L, t, lua.LNumber(i+1)), depth); err != nil {
			return err
		}
	}
	return nil
}

// entries returns a table's keys, each followed by its value if that is wanted.
func (w *replyWriter) entries(t *lua.LTable, withValues bool) (items []lua.LValue) {
	L := w.m.vm.L
	for key, value := lua51.Next(L, t, lua.LNil); key != lua.LNil; key, value = lua51.Next(L, t, key) {
		items = append(items, key)
		if withValues {
			items = append(items, value)
		}
	}
	w.room -= int64(len(items)) * valueOverhead
	return items
}

func (w *replyWriter) all(items []lua.LValue, depth int) error {
	for _, item := range items {
		if err := w.write(item, depth); err != nil {
			return err
		}
	}
	return nil
}
