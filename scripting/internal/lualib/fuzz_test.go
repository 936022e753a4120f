package lualib_test

import (
	"encoding/json"
	"strings"
	"testing"

	lua "github.com/yuin/gopher-lua"
)

// checker returns a function that runs source, and fails the test on any error.
// A panic in Go is one, even under pcall. Source may compare deeply with same.
func checker(f *testing.F, source string) func(t *testing.T, args ...lua.LValue) {
	f.Helper()
	const prelude = `
		local function same(a, b)
			if type(a) ~= 'table' or type(b) ~= 'table' then return a == b or a ~= a and b ~= b end
			for k, v in pairs(a) do if type(k) ~= 'table' and not same(v, b[k]) then return false end end
			for k in pairs(b) do if type(k) ~= 'table' and a[k] == nil then return false end end
			return true
		end
	`
	m := newMachine()
	fn := m.load(f, prelude+source)
	return func(t *testing.T, args ...lua.LValue) {
		t.Helper()
		if _, err := m.run(fn, args...); err != nil {
			t.Fatal(err)
		}
	}
}

func FuzzCJSON(f *testing.F) {
	f.Add(`{"a":[1,-2.5e3,true,null,{}],"b":"\u00e9\ud83d\ude00\n"}`)
	f.Add(`[0x1p4, -inf, nan(1), +1, 1.]`)
	check := checker(f, `
		local text, valid = ...
		local ok, value = pcall(cjson.decode, text)
		if not ok then
			-- JSON allows lone surrogates, and any depth.
			assert(not valid or value:find('unicode escape') or value:find('nested'), value)
			return
		end
		-- The first round may lose digits.
		cjson.encode_invalid_numbers(true)
		local once = cjson.decode(cjson.encode(value))
		assert(same(once, cjson.decode(cjson.encode(once))), 'changed by a round trip')`)
	f.Fuzz(func(t *testing.T, text string) { check(t, lua.LString(text), lua.LBool(json.Valid([]byte(text)))) })
}

func FuzzCMsgpack(f *testing.F) {
	f.Add("\x82\xa1a\x93\x01\xc0\xcb\x3f\xb9\x99\x99\x99\x99\x99\x9a\xcd\x01\x00\xd0\x80\xc3")
	f.Add("\xdb\xff\xff\xff\xff")
	f.Add("\xdf\x00\x00\x00\x01\xce\x03\xff\x00\x00\xdc\x00\x01\xd9\x01a")
	check := checker(f, `
		local ok, offset, value = pcall(cmsgpack.unpack_one, (...))
		if not ok then return end
		assert(offset == -1 or offset > 0 and offset < #(...), 'offset outside the input')
		local function depth(v)
			local most = 0
			if type(v) ~= 'table' then return 0 end
			for _, inner in pairs(v) do most = math.max(most, depth(inner)) end
			return most + 1
		end
		-- Past 16 levels a table is packed as nil, which no key may be.
		local ok, again = pcall(cmsgpack.unpack, cmsgpack.pack(value))
		assert(ok or again == 'table index is nil', again)
		assert(not ok or depth(value) > 16 or same(value, again), 'changed by a round trip')`)
	f.Fuzz(func(t *testing.T, data string) { check(t, lua.LString(data)) })
}

func FuzzStruct(f *testing.F) {
	f.Add(">!4bi3 xd<Hc2", strings.Repeat("\x81abc", 8), int8(1))
	f.Add("Bc0si16", "\x02abcd\x00"+strings.Repeat("\xff", 16), int8(1))
	check := checker(f, `
		local format, data, position = ...
		pcall(struct.unpack, format, data, position)
		local sized, size = pcall(struct.size, format)
		local values = {pcall(struct.unpack, format, data)}
		if not values[1] then return end
		local after = table.remove(values)
		assert(after <= #data + 1, 'read past the end')
		local packed, bytes = pcall(struct.pack, format, unpack(values, 2))
		assert(not sized or packed and #bytes == size and after == size + 1, 'sizes differ')`)
	f.Fuzz(func(t *testing.T, format, data string, position int8) {
		check(t, lua.LString(format), lua.LString(data), lua.LNumber(position))
	})
}
