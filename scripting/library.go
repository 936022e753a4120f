package scripting

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn/command"
)

// loadTimeout is how long a library may take to register its functions.
const loadTimeout = 500 * time.Millisecond

// A library is the source given to FUNCTION LOAD or PLUGIN LOAD, and the functions
// that it registers. It does not change once loaded.
type library struct {
	kind      programKind
	name      string
	source    string
	chunk     *lua51.Chunk
	functions []*function // in the order they were registered
	removed   atomic.Bool // from the catalog
}

// Holds implements txn.Fact: it reports whether the library is still in the catalog.
func (lib *library) Holds() bool { return !lib.removed.Load() }

// A function is one that FCALL can call, or the callback of a plugin's command.
type function struct {
	program
	description *string         // of a function for FCALL
	declared    plugins.Command // of a plugin's command
	library     *library
}

// compileLibrary returns a library that has yet to register its functions.
func compileLibrary(of programKind, source string) (*library, error) {
	words, code, err := cutShebang(source, errors.New("ERR Invalid library metadata"))
	if err != nil {
		return nil, err
	}
	if words == nil {
		return nil, errors.New("ERR Missing library metadata")
	}
	var name *string
	for _, word := range words[1:] {
		key, value, ok := strings.Cut(word, "=")
		if !ok || command.Keyword(key) != "NAME" {
			return nil, fmt.Errorf("ERR Invalid metadata value given: %s", command.Excerpt(word))
		}
		if name != nil {
			return nil, errors.New("ERR Invalid metadata value, name argument was given multiple times")
		}
		name = &value
	}
	switch engine := words[0][len("#!"):]; {
	case name == nil:
		return nil, errors.New("ERR Library name was not given")
	case !isValidName(*name):
		return nil, errors.New("ERR " + invalidName)
	case command.Keyword(engine) != "LUA":
		return nil, fmt.Errorf("ERR Engine '%s' not found", command.Excerpt(engine))
	}
	noun := "function"
	if of == pluginKind {
		noun = "plugin"
	}
	chunk, err := lua51.Compile("user_"+noun, code)
	if err != nil {
		return nil, fmt.Errorf("ERR Error compiling %s: %w", noun, err)
	}
	return &library{kind: of, name: *name, source: source, chunk: chunk}, nil
}

const invalidName = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long"

func isValidName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool {
		return r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
	})
}

// loadLibrary compiles source, and runs it to learn its functions. call is nil
// for a stored library, which gets no limits: it must load however slow the host.
func (e *Engine) loadLibrary(of programKind, source string, call *command.Call) (*library, error) {
	lib, err := compileLibrary(of, source)
	if err != nil {
		return nil, err
	}
	var m *machine
	if call == nil {
		m = newMachine(e)
	} else {
		m, _ = e.machines.Get().(*machine)
		m.begin(call, &program{kind: of, name: lib.name}).loading = true
		timeout := time.AfterFunc(loadTimeout, func() { m.vm.Interrupt(lib.timeoutError()) })
		defer func() {
			// A late timeout must not hit the machine in its next run.
			inTime := timeout.Stop()
			if m.end() && inTime && len(lib.functions) > 0 {
				e.machines.Put(m)
			}
		}()
	}
	registered, err := m.register(lib)
	if raised, ok := errors.AsType[*lua51.Error](err); ok {
		return nil, fmt.Errorf("ERR Error registering %ss: %s", of, errorText(raised.Value))
	} else if err != nil {
		return nil, fmt.Errorf("ERR Error registering %ss: ERR %w", of, err)
	}
	// It runs anew at each call, after each restart and on each replica.
	if !m.vm.Deterministic() {
		return nil, fmt.Errorf("ERR Error registering %ss: outside a callback, nothing may depend on chance or on a table's address", of)
	}
	if len(registered) == 0 {
		return nil, fmt.Errorf("ERR No %ss registered", of)
	}
	for _, r := range registered {
		lib.functions = append(lib.functions, &function{
			program:     program{kind: of, name: r.name, flags: r.flags},
			description: r.description,
			declared:    r.declared,
			library:     lib,
		})
	}
	return lib, nil
}

func (lib *library) timeoutError() error {
	if lib.kind == pluginKind {
		return errors.New("PLUGIN LOAD timeout")
	}
	return errors.New("FUNCTION LOAD timeout")
}

// callFunction runs f's library anew, and then f. Keeping the closures would be
// quicker, but their upvalues would carry state from one call to the next: state
// that no undo reaches, and that would differ from one VM to another.
func (m *machine) callFunction(f *function, keys, args []string) (lua.LValue, error) {
	registered, err := m.register(f.library)
	if err != nil {
		return nil, err
	}
	for _, r := range registered {
		if r.name == f.name {
			return m.vm.Call(r.callback, m.stringTable(keys), m.stringTable(args))
		}
	}
	return nil, errNoFunction
}
