package scripting

import lua "github.com/yuin/gopher-lua"

// An argumentTable is KEYS or ARGV. To make those anew, and to enter them among the
// globals, would be a tenth of the work of a short script.
type argumentTable struct {
	lua.LTable
	// blank is an empty table with room for a few strings, which its copies share.
	blank lua.LTable
}

const usualArguments = 16

func (t *argumentTable) init(L *lua.LState) {
	t.blank = *L.CreateTable(usualArguments, 0)
	t.LTable = t.blank
}

func (t *argumentTable) fill(all []string) {
	for i, s := range all {
		t.RawSetInt(i+1, lua.LString(s))
	}
}

// empty undoes all that a script may have done to the table, and lets go of the strings.
func (t *argumentTable) empty() {
	t.LTable = t.blank
	t.RawSetInt(usualArguments, lua.LNil) // which fills the gap before it too
	t.LTable = t.blank
}

// showArguments says whether KEYS and ARGV exist, as they do for scripts but not for functions.
func (m *machine) showArguments(shown bool) {
	if shown == m.argumentsShown {
		return
	}
	keys, argv := lua.LNil, lua.LNil
	m.argumentsShown = shown
	if shown {
		keys, argv = &m.keys.LTable, &m.argv.LTable
	}
	m.vm.SetGlobal("KEYS", keys)
	m.vm.SetGlobal("ARGV", argv)
}
