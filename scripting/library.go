package scripting

import (
	"errors"
	"fmt"
	"strings"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// loadTimeout is how long a library may take to register its functions.
const loadTimeout = 500 * time.Millisecond

// A library is the source given to FUNCTION LOAD, and the functions that it
// registers. It does not change once loaded.
type library struct {
	name      string
	source    string
	chunk     *lua51.Chunk
	functions []*function // in the order they were registered
}

// A function is one that FCALL can call.
type function struct {
	program
	description *string
	library     *library
}

// compileLibrary returns a library that has yet to register its functions.
func compileLibrary(source string) (*library, error) {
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
	chunk, err := lua51.Compile("user_function", code)
	if err != nil {
		return nil, fmt.Errorf("ERR Error compiling function: %w", err)
	}
	return &library{name: *name, source: source, chunk: chunk}, nil
}

const invalidName = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long"

func isValidName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool {
		return r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
	})
}

// loadLibrary compiles source, and runs it to learn its functions. call is nil
// for a stored library, which gets no limits: it must load however slow the host.
func (e *Engine) loadLibrary(source string, call *command.Call) (*library, error) {
	lib, err := compileLibrary(source)
	if err != nil {
		return nil, err
	}
	// Not one from the pool, which a late timeout could hit in its next run.
	m := newMachine(e)
	if call != nil {
		m.begin(call, &program{kind: functionKind, name: lib.name})
		timeout := time.AfterFunc(loadTimeout, func() { m.vm.Interrupt(errors.New("FUNCTION LOAD timeout")) })
		defer timeout.Stop()
	}
	registered, err := m.register(lib)
	if raised, ok := errors.AsType[*lua51.Error](err); ok {
		return nil, fmt.Errorf("ERR Error registering functions: %s", errorText(raised.Value))
	} else if err != nil {
		return nil, fmt.Errorf("ERR Error registering functions: ERR %w", err)
	}
	if len(registered) == 0 {
		return nil, errors.New("ERR No functions registered")
	}
	for _, r := range registered {
		lib.functions = append(lib.functions, &function{
			program:     program{kind: functionKind, name: r.name, flags: r.flags},
			description: r.description,
			library:     lib,
		})
	}
	return lib, nil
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
