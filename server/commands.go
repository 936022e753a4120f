package server

import (
	"errors"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// describingCommands are those that describe the command table.
func (s *Server) describingCommands() []*command.Command {
	const category = command.CatConnection
	return []*command.Command{{
		Name: "command", Arity: -1, Flags: always, Categories: category, Run: command.Consulting(txn.Plugins, s.describeCommands),
		Summary: "Describes every command.",
		Subcommands: []*command.Command{
			{
				Name: "count", Arity: 2, Flags: always, Categories: category,
				Run:     command.Consulting(txn.Plugins, func(call *command.Call) error { return call.Int(len(s.commands.Commands())) }),
				Summary: "Counts the commands.",
			},
			{
				Name: "list", Arity: -2, Flags: always, Categories: category, Run: command.Consulting(txn.Plugins, s.commandList),
				Syntax:  "[FILTERBY MODULE name | ACLCAT category | PATTERN pattern]",
				Summary: "Returns the names of commands and subcommands.",
			},
			{
				Name: "info", Arity: -2, Flags: always, Categories: category, Run: command.Consulting(txn.Plugins, s.describeCommands),
				Syntax: "[command ...]", Summary: "Returns the arity, flags, keys and categories of commands.",
			},
			{
				Name: "docs", Arity: -2, Flags: always, Categories: category, Run: command.Consulting(txn.Plugins, s.commandDocs),
				Syntax: "[command ...]", Summary: "Returns the summary and arguments of commands.",
			},
			{
				Name: "getkeys", Arity: -4, Flags: always, Categories: category, Run: s.commandKeys(writeKey),
				Syntax: "command arg [arg ...]", Summary: "Returns the keys among a command's arguments.",
			},
			{
				Name: "getkeysandflags", Arity: -4, Flags: always, Categories: category, Run: s.commandKeys(writeKeyAndUse),
				Syntax: "command arg [arg ...]", Summary: "Returns those keys, and what the command does with each.",
			},
		},
	}}
}

// commandsAskedFor returns the commands that a subcommand's arguments name, with
// nil for each unknown one. No name stands for all.
func (s *Server) commandsAskedFor(call *command.Call) (commands []*command.Command) {
	if len(call.Args) <= 2 {
		return s.commands.Commands()
	}
	for _, name := range call.Args[2:] {
		commands = append(commands, s.commands.Named(name))
	}
	return commands
}

func (s *Server) describeCommands(call *command.Call) error {
	writeCommands(call.Reply, s.commandsAskedFor(call))
	return nil
}

func writeCommands(w resp.Writer, commands []*command.Command) {
	w.Array(len(commands))
	for _, cmd := range commands {
		if cmd == nil {
			w.Null()
		} else {
			writeCommand(w, cmd)
		}
	}
}

func writeCommand(w resp.Writer, cmd *command.Command) {
	w.Array(10)
	w.Bulk(cmd.Name)
	w.Int(int64(cmd.Arity))
	flags := (cmd.Flags &^ command.MayReplicate).Names() // Redis hides that one too
	fixed, complete := fixedKeys(cmd.Keys)
	if !complete {
		flags = append(flags, "movablekeys")
	}
	writeFlags(w, "", flags)
	w.Int(int64(fixed.First))
	w.Int(int64(fixed.Last))
	w.Int(int64(fixed.Step))
	writeFlags(w, "@", cmd.Categories.Names())
	w.Set(0) // tips
	w.Set(len(cmd.Keys))
	for _, spec := range cmd.Keys {
		writeKeySpec(w, spec)
	}
	if cmd.Subcommands == nil {
		w.Set(0)
	} else {
		writeCommands(w, cmd.Subcommands)
	}
}

func writeFlags(w resp.Writer, prefix string, names []string) {
	w.Set(len(names))
	for _, name := range names {
		w.Status(prefix + name)
	}
}

// fixedKeys joins as many specs as it can into the one range that older clients
// understand, and reports whether that is all of them.
func fixedKeys(specs []command.KeySpec) (joined command.KeySpec, complete bool) {
	complete = true
	for _, spec := range specs {
		switch {
		case spec.Movable():
			complete = false
		case joined.First == 0:
			joined = spec
		case joined.Step == 1 && spec.Step == 1 && spec.First == joined.Last+1:
			joined.Last = spec.Last
		default:
			complete = false
		}
	}
	return joined, complete
}

func writeKeySpec(w resp.Writer, spec command.KeySpec) {
	flags := spec.Use.Names()
	if spec.UseOf != nil {
		flags = append(flags, "variable_flags")
	}
	w.Map(3)
	w.Bulk("flags")
	writeFlags(w, "", flags)

	switch {
	case spec.Keyword != nil:
		writeSearch(w, "begin_search", "keyword", 2)
		writeField(w, "keyword", spec.Keyword.Word)
		writeIntField(w, "startfrom", spec.Keyword.From)
	case spec.Find != nil:
		writeSearch(w, "begin_search", "unknown", 0)
	default:
		writeSearch(w, "begin_search", "index", 1)
		writeIntField(w, "index", spec.First)
	}
	switch {
	case spec.Keyword != nil && spec.Keyword.Half:
		writeKeyRange(w, -1, 1, 2)
	case spec.Keyword != nil:
		writeKeyRange(w, 0, 1, 0)
	case spec.Find != nil:
		writeSearch(w, "find_keys", "unknown", 0)
	case spec.Counted:
		writeSearch(w, "find_keys", "keynum", 3)
		writeIntField(w, "keynumidx", 0)
		writeIntField(w, "firstkey", 1)
		writeIntField(w, "keystep", spec.Step)
	case spec.Last < 0:
		writeKeyRange(w, spec.Last, spec.Step, 0)
	default:
		writeKeyRange(w, spec.Last-spec.First, spec.Step, 0)
	}
}

func writeKeyRange(w resp.Writer, last, step, limit int) {
	writeSearch(w, "find_keys", "range", 3)
	writeIntField(w, "lastkey", last)
	writeIntField(w, "keystep", step)
	writeIntField(w, "limit", limit)
}

// writeSearch starts a step of the search for keys. So many fields must follow.
func writeSearch(w resp.Writer, step, kind string, fields int) {
	w.Bulk(step)
	w.Map(2)
	writeField(w, "type", kind)
	w.Bulk("spec")
	w.Map(fields)
}

func writeField(w resp.Writer, name, value string) {
	w.Bulk(name)
	w.Bulk(value)
}

func writeIntField(w resp.Writer, name string, value int) {
	w.Bulk(name)
	w.Int(int64(value))
}

func (s *Server) commandList(call *command.Call) error {
	if len(call.Args) == 2 {
		return call.Strings(s.commandNames(func(*command.Command) bool { return true }))
	}
	if len(call.Args) != 5 || command.Keyword(call.Args[2]) != "FILTERBY" {
		return command.ErrSyntax
	}
	switch command.Keyword(call.Args[3]) {
	case "MODULE":
		return call.Strings(nil)
	case "ACLCAT":
		return call.Strings(s.commandsIn(command.CategoryNamed(call.Args[4])))
	case "PATTERN":
		pattern := strings.ToLower(call.Args[4])
		return call.Strings(s.commandNames(func(cmd *command.Command) bool { return glob.Match(pattern, cmd.Name) }))
	}
	return command.ErrSyntax
}

func (s *Server) commandsIn(category command.Category) []string {
	return s.commandNames(func(cmd *command.Command) bool { return cmd.Categories&category != 0 })
}

func (s *Server) commandNames(wanted func(*command.Command) bool) (names []string) {
	for _, cmd := range s.commands.All() {
		if wanted(cmd) {
			names = append(names, cmd.Name)
		}
	}
	return names
}

func (s *Server) commandKeys(write func(w resp.Writer, key string, use command.KeyUse)) command.Handler {
	return func(call *command.Call) error {
		args := call.Args[2:]
		cmd, err := s.commands.Lookup(args)
		switch {
		case cmd == nil:
			return errors.New("ERR Invalid command specified")
		case !slices.ContainsFunc(cmd.Keys, func(spec command.KeySpec) bool { return spec.Use != command.NotKey }):
			return errors.New("ERR The command has no key arguments")
		case err != nil:
			return errors.New("ERR Invalid number of arguments specified for command")
		}
		count := 0
		cmd.EachKey(args, func(string, command.KeyUse) { count++ })
		if count == 0 && !cmd.Is(command.NoMandatoryKeys) {
			return errors.New("ERR Invalid arguments specified for command")
		}
		call.Reply.Array(count)
		cmd.EachKey(args, func(key string, use command.KeyUse) { write(call.Reply, key, use) })
		return nil
	}
}

func writeKey(w resp.Writer, key string, _ command.KeyUse) { w.Bulk(key) }

func writeKeyAndUse(w resp.Writer, key string, use command.KeyUse) {
	w.Array(2)
	w.Bulk(key)
	writeFlags(w, "", use.Names())
}
