package scripting

import (
	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/resp"
)

// Roughly what a value, and a table, cost the VM beside their contents.
const (
	valueOverhead = 32
	tableOverhead = 128
)

// A valueBuilder is a resp.Writer that turns a command's reply into the Lua value
// that redis.call returns.
type valueBuilder struct {
	caller *run // that gets the values

	L        *lua.LState
	protocol int
	// size is the memory built so far. Past limit, nothing more is: the script
	// is about to be stopped for it.
	size, limit int64

	open   []aggregate // the innermost last
	result lua.LValue
}

// An aggregate is a table that still lacks items.
type aggregate struct {
	shape       shape
	table       *lua.LTable
	next, items int
	key         lua.LValue // of a map, while it waits for its value
}

type shape uint8

const (
	arrayShape shape = iota
	setShape
	mapShape
)

func (b *valueBuilder) begin(L *lua.LState, protocol int, limit int64) {
	*b = valueBuilder{caller: b.caller, L: L, protocol: protocol, limit: limit, open: b.open[:0], result: lua.LNil}
}

func (b *valueBuilder) finish() (value lua.LValue, size int64) {
	value, b.result = b.result, nil
	clear(b.open[:cap(b.open)])
	return value, b.size
}

// fits counts size, and reports whether the limit allows for it.
func (b *valueBuilder) fits(size int) bool {
	b.size += int64(size)
	return b.limit == 0 || b.size <= b.limit
}

// add places a value that holds size bytes.
func (b *valueBuilder) add(value lua.LValue, size int) {
	if !b.fits(valueOverhead + size) {
		return
	}
	if len(b.open) == 0 {
		b.result = value
		return
	}
	a := &b.open[len(b.open)-1]
	a.next++
	switch {
	case a.shape == arrayShape:
		a.table.RawSetInt(a.next, value)
	case a.shape == setShape:
		a.table.RawSetH(value, lua.LTrue)
	case a.next%2 == 1:
		a.key = value
	default:
		a.table.RawSetH(a.key, value)
	}
	if a.next == a.items {
		b.open = b.open[:len(b.open)-1]
	}
}

// start places a table, which the next items go into.
func (b *valueBuilder) start(s shape, items int) {
	if !b.fits(tableOverhead + items*valueOverhead) {
		return
	}
	var table *lua.LTable
	switch s {
	case arrayShape:
		table = b.L.CreateTable(items, 0)
		b.add(table, 0)
	case setShape:
		table = b.L.CreateTable(0, items)
		b.addRecord("set", table, 0)
	case mapShape:
		table = b.L.CreateTable(0, items/2)
		b.addRecord("map", table, 0)
	}
	if items > 0 {
		b.open = append(b.open, aggregate{shape: s, table: table, items: items})
	}
}

func (b *valueBuilder) addRecord(field string, value lua.LValue, size int) {
	b.add(record(b.L, field, value), tableOverhead+size)
}

func (b *valueBuilder) Protocol() int    { return b.protocol }
func (b *valueBuilder) Status(s string)  { b.addRecord("ok", lua.LString(s), len(s)) }
func (b *valueBuilder) Error(msg string) { b.addRecord("err", lua.LString(msg), len(msg)) }
func (b *valueBuilder) Int(n int64)      { b.add(lua.LNumber(n), 0) }
func (b *valueBuilder) Bulk(s string)    { b.add(lua.LString(s), len(s)) }
func (b *valueBuilder) NullArray()       { b.Null() }
func (b *valueBuilder) Array(n int)      { b.start(arrayShape, n) }

func (b *valueBuilder) Null() {
	if b.protocol == 3 {
		b.add(lua.LNil, 0)
	} else {
		b.add(lua.LFalse, 0)
	}
}

func (b *valueBuilder) Double(f float64) {
	if b.protocol == 3 {
		b.addRecord("double", lua.LNumber(f), 0)
	} else {
		b.Bulk(resp.FormatFloat(f))
	}
}

func (b *valueBuilder) Bool(v bool) {
	switch {
	case b.protocol == 3:
		b.add(lua.LBool(v), 0)
	case v:
		b.Int(1)
	default:
		b.Int(0)
	}
}

func (b *valueBuilder) BigNumber(digits string) {
	if b.protocol == 3 {
		b.addRecord("big_number", lua.LString(digits), len(digits))
	} else {
		b.Bulk(digits)
	}
}

func (b *valueBuilder) Verbatim(format, s string) {
	if b.protocol == 2 {
		b.Bulk(s)
		return
	}
	t := record(b.L, "string", lua.LString(s))
	t.RawSetString("format", lua.LString(format))
	b.addRecord("verbatim_string", t, tableOverhead+len(s))
}

func (b *valueBuilder) Set(n int) {
	if b.protocol == 3 {
		b.start(setShape, n)
	} else {
		b.Array(n)
	}
}

func (b *valueBuilder) Map(n int) {
	if b.protocol == 3 {
		b.start(mapShape, 2*n)
	} else {
		b.Array(2 * n)
	}
}
