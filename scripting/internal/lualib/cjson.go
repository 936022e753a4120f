package lualib

import (
	"fmt"
	"math"
	"slices"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// A choice is the value of a setting that is not a number.
type choice string

const (
	off    choice = "off"
	on     choice = "on"
	asNull choice = "null"
)

const maxPrecision = 14

type jsonSettings struct {
	// An array is sparse if it is longer than sparseSafe, and sparseRatio times
	// longer than its values need.
	sparseAsObject          choice
	sparseRatio, sparseSafe int32

	encodeDepth, decodeDepth     int32
	encodeInvalid, decodeInvalid choice // about numbers that JSON does not have
	precision                    int32
	keepBuffer                   choice // only reported: no script can see its effect
}

var jsonDefaults = jsonSettings{
	sparseAsObject: off, sparseRatio: 2, sparseSafe: 10,
	encodeDepth: 1000, decodeDepth: 1000,
	encodeInvalid: off, decodeInvalid: on,
	precision:  maxPrecision,
	keepBuffer: on,
}

// A cjson is one copy of the library. Scripts get more from cjson.new.
type cjson struct {
	jsonSettings
	null    lua.LValue
	scratch []byte
}

// newNull makes cjson.null. In Redis it is a null pointer, and some scripts know
// it by its text.
func newNull(L *lua.LState) lua.LValue {
	metatable := newLibrary(L, map[string]lua.LGFunction{
		"__tostring": func(L *lua.LState) int { return push(L, lua.LString("userdata: (nil)")) },
	})
	metatable.RawSetString("__metatable", lua.LFalse)
	return &lua.LUserData{Metatable: metatable}
}

func (c *cjson) library(L *lua.LState) *lua.LTable {
	library := newLibrary(L, map[string]lua.LGFunction{
		"encode": c.encode,
		"decode": c.decode,
		"new":    c.fresh,

		"encode_sparse_array": configure(choiceSetting(&c.sparseAsObject, off, on),
			intSetting(&c.sparseRatio, 0, math.MaxInt32), intSetting(&c.sparseSafe, 0, math.MaxInt32)),
		"encode_max_depth":        configure(intSetting(&c.encodeDepth, 1, math.MaxInt32)),
		"decode_max_depth":        configure(intSetting(&c.decodeDepth, 1, math.MaxInt32)),
		"encode_number_precision": configure(intSetting(&c.precision, 1, maxPrecision)),
		"encode_keep_buffer":      configure(choiceSetting(&c.keepBuffer, off, on)),
		"encode_invalid_numbers":  configure(choiceSetting(&c.encodeInvalid, off, on, asNull)),
		"decode_invalid_numbers":  configure(choiceSetting(&c.decodeInvalid, off, on)),
	})
	library.RawSetString("null", c.null)
	library.RawSetString("_NAME", lua.LString("cjson"))
	library.RawSetString("_VERSION", lua.LString("2.1.0"))
	return library
}

func (c *cjson) fresh(L *lua.LState) int {
	const librarySize = 4 << 10
	lua51.Charge(L, librarySize)
	other := &cjson{jsonSettings: jsonDefaults, null: c.null, scratch: c.scratch}
	return push(L, other.library(L))
}

func checkOneArgument(L *lua.LState) {
	if L.GetTop() != 1 {
		lua51.ArgError(L, 1, "expected 1 argument")
	}
}

// A setting takes argument n as its value, unless that is nil, and returns its value.
type setting func(L *lua.LState, n int) lua.LValue

// configure returns a function that has one argument and one result for each setting.
func configure(settings ...setting) lua.LGFunction {
	return func(L *lua.LState) int {
		if L.GetTop() > len(settings) {
			lua51.ArgError(L, len(settings)+1, "found too many arguments")
		}
		values := make([]lua.LValue, len(settings))
		for i, set := range settings {
			values[i] = set(L, i+1)
		}
		return push(L, values...)
	}
}

func intSetting(value *int32, low, high int32) setting {
	return func(L *lua.LState, n int) lua.LValue {
		v := int32(optInt(L, n, int(*value)))
		if v < low || v > high {
			// Redis blames the first argument, whichever it was.
			lua51.ArgError(L, 1, fmt.Sprintf("expected integer between %d and %d", low, high))
		}
		*value = v
		return lua.LNumber(v)
	}
}

func choiceSetting(value *choice, choices ...choice) setting {
	return func(L *lua.LState, n int) lua.LValue {
		switch L.Get(n) {
		case lua.LNil:
		case lua.LTrue:
			*value = on
		case lua.LFalse:
			*value = off
		default:
			name := cString(lua51.CheckString(L, n))
			i := slices.Index(choices, choice(name))
			if i < 0 {
				lua51.ArgError(L, n, "invalid option '"+name+"'")
			}
			*value = choices[i]
		}
		if *value == asNull {
			return lua.LString(asNull)
		}
		return lua.LBool(*value == on)
	}
}
