package scripting

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func (e *Engine) functionCommands() []*command.Command {
	const changes = command.NoScript | command.Write
	return []*command.Command{
		{
			Name: "fcall", Arity: -3, Flags: runsScript | command.MayReplicate, Keys: writtenKeys, Run: e.fcall, FlagsOf: e.fcallFlags,
			Syntax: "function" + keysAndArgs, Summary: "Runs a function as one unit.",
		},
		{
			Name: "fcall_ro", Arity: -3, Flags: runsScript | command.ReadOnly, Keys: readKeys, Run: e.fcall, FlagsOf: e.fcallFlags,
			Syntax: "function" + keysAndArgs, Summary: "Runs a function that has the flag no-writes.",
		},
		{
			Name: "function", Arity: -2, Summary: "Manages libraries of functions.",
			Subcommands: []*command.Command{
				{
					Name: "load", Arity: -3, Flags: changes | command.DenyOOM, Run: e.functionLoad,
					Syntax: "[REPLACE] source", Summary: "Loads a library, and returns its name.",
				},
				{
					Name: "delete", Arity: 3, Flags: changes, Run: e.functionDelete,
					Syntax: "library", Summary: "Deletes a library.",
				},
				{
					Name: "flush", Arity: -2, Flags: changes, Run: e.functionFlush,
					Syntax: "[ASYNC | SYNC]", Summary: "Deletes all libraries.",
				},
				{
					Name: "list", Arity: -2, Flags: command.NoScript, Run: e.functionList,
					Syntax: "[LIBRARYNAME pattern] [WITHCODE]", Summary: "Describes the libraries and their functions.",
				},
				{
					Name: "dump", Arity: 2, Flags: command.NoScript, Run: e.functionDump,
					Summary: "Returns all libraries, in the form that FUNCTION RESTORE takes.",
				},
				{
					Name: "restore", Arity: -3, Flags: changes | command.DenyOOM, Run: e.functionRestore,
					Syntax: "payload [APPEND | REPLACE | FLUSH]", Summary: "Loads the libraries of a dump: all of them, or none.",
				},
				e.killCommand(functionKind),
				{
					Name: "stats", Arity: 2, Flags: command.NoScript | command.AllowBusy, Run: e.functionStats,
					Summary: "Describes the oldest running function, and counts the libraries and functions.",
				},
			},
		},
	}
}

// called returns the function that an FCALL names, or nil.
func (e *Engine) called(call *command.Call) *function {
	return e.functions.find(call.Tx, call.Args[1])
}

func (e *Engine) fcallFlags(call *command.Call) command.Flags {
	if f := e.called(call); f != nil {
		return f.flags.apply(call.Command.Flags)
	}
	return call.Command.Flags
}

func (e *Engine) fcall(call *command.Call) error {
	f := e.called(call)
	if f == nil {
		return errNoFunction
	}
	keys, args, err := splitKeys(call, errBadKeyCount)
	if err != nil {
		return err
	}
	return e.run(call, &f.program, len(keys), func(m *machine) (lua.LValue, error) { return m.callFunction(f, keys, args) })
}

var errBadKeyCount = errors.New("ERR Bad number of keys provided")

func (e *Engine) functionLoad(call *command.Call) error {
	options, source := call.Args[2:len(call.Args)-1], call.Args[len(call.Args)-1]
	for _, option := range options {
		if command.Keyword(option) != "REPLACE" {
			return fmt.Errorf("ERR Unknown option given: %s", command.Excerpt(option))
		}
	}
	lib, err := e.loadLibrary(functionKind, source, call)
	if err != nil {
		return err
	}
	err = e.functions.update(call.Tx, func(c *catalog) error {
		if c.remove(lib.name) && len(options) == 0 {
			return fmt.Errorf("ERR Library '%s' already exists", lib.name)
		}
		return c.add(lib)
	})
	if err != nil {
		return err
	}
	return call.Bulk(lib.name)
}

func (e *Engine) functionDelete(call *command.Call) error {
	return e.functions.update(call.Tx, func(c *catalog) error {
		if !c.remove(call.Args[2]) {
			return errNoLibrary
		}
		return call.OK()
	})
}

func (e *Engine) functionFlush(call *command.Call) error {
	if len(call.Args) > 3 {
		return call.SubcommandError()
	}
	if !command.IsFlushMode(call.Args[2:]) {
		return errors.New("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")
	}
	return e.functions.update(call.Tx, func(c *catalog) error {
		c.replace(newCatalog())
		return call.OK()
	})
}

func (e *Engine) functionDump(call *command.Call) error {
	var sources []string
	for _, lib := range e.functions.view(call.Tx).sorted() {
		sources = append(sources, lib.source)
	}
	return call.Bulk(rdb.DumpFunctions(sources))
}

func (e *Engine) functionRestore(call *command.Call) error {
	if len(call.Args) > 4 {
		return call.SubcommandError()
	}
	policy := "APPEND"
	if len(call.Args) == 4 {
		if policy = command.Keyword(call.Args[3]); !slices.Contains([]string{"APPEND", "REPLACE", "FLUSH"}, policy) {
			return errors.New("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")
		}
	}
	sources, err := rdb.ParseFunctions(call.Args[2])
	if errors.Is(err, rdb.ErrPayload) {
		return errors.New("ERR DUMP payload version or checksum are wrong")
	} else if err != nil {
		return fmt.Errorf("ERR can not read the payload: %w", err)
	}
	restored := make([]*library, len(sources))
	for i, source := range sources {
		if restored[i], err = e.loadLibrary(functionKind, source, call); err != nil {
			return err
		}
	}
	return e.functions.update(call.Tx, func(c *catalog) error {
		if policy == "FLUSH" {
			c.replace(newCatalog())
		}
		for _, lib := range restored {
			if c.remove(lib.name) && policy == "APPEND" {
				return fmt.Errorf("ERR Library %s already exists", lib.name)
			}
		}
		for _, lib := range restored {
			if c.library(lib.name) != nil {
				return fmt.Errorf("ERR Library '%s' already exists", lib.name)
			}
			if err := c.add(lib); err != nil {
				return err
			}
		}
		return call.OK()
	})
}

func (e *Engine) functionList(call *command.Call) error {
	var withCode, withPattern bool
	pattern := "*"
	for args := call.Args[2:]; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "WITHCODE" && !withCode:
			withCode = true
		case option == "LIBRARYNAME" && !withPattern:
			if args = args[1:]; len(args) == 0 {
				return errors.New("ERR library name argument was not given")
			}
			pattern, withPattern = strings.ToLower(args[0]), true
		default:
			return fmt.Errorf("ERR Unknown argument %s", command.Excerpt(args[0]))
		}
	}
	libraries := slices.DeleteFunc(e.functions.view(call.Tx).sorted(), func(lib *library) bool {
		return !glob.Match(pattern, strings.ToLower(lib.name))
	})
	call.Reply.Array(len(libraries))
	for _, lib := range libraries {
		lib.describe(call.Reply, withCode)
	}
	return nil
}

func (lib *library) describe(w resp.Writer, withCode bool) {
	if withCode {
		w.Map(4)
	} else {
		w.Map(3)
	}
	w.Bulk("library_name")
	w.Bulk(lib.name)
	w.Bulk("engine")
	w.Bulk("LUA")
	w.Bulk("functions")
	w.Array(len(lib.functions))
	for _, f := range lib.functions {
		f.describe(w)
	}
	if withCode {
		w.Bulk("library_code")
		w.Bulk(lib.source)
	}
}

func (f *function) describe(w resp.Writer) {
	w.Map(3)
	w.Bulk("name")
	w.Bulk(f.name)
	w.Bulk("description")
	if f.description != nil {
		w.Bulk(*f.description)
	} else {
		w.Null()
	}
	w.Bulk("flags")
	names := f.flags.names()
	w.Set(len(names))
	for _, name := range names {
		w.Status(name)
	}
}

func (e *Engine) functionStats(call *command.Call) error {
	w, c := call.Reply, e.functions.peek(call.Tx)
	w.Map(2)
	w.Bulk("running_script")
	if running, ok := e.runs.oldest(functionKind); ok {
		w.Map(3)
		w.Bulk("name")
		w.Bulk(running.name)
		w.Bulk("command")
		command.WriteStrings(w, running.args)
		w.Bulk("duration_ms")
		w.Int(running.age.Milliseconds())
	} else {
		w.Null()
	}
	w.Bulk("engines")
	w.Map(1)
	w.Bulk("LUA")
	w.Map(2)
	w.Bulk("libraries_count")
	w.Int(int64(c.libraries.Len()))
	w.Bulk("functions_count")
	w.Int(int64(c.functions.Len()))
	return nil
}
