package command

import (
	"errors"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn"
)

// A describer has the handlers of COMMAND.
type describer struct{ table func() *Table }

// Describing returns COMMAND. It is given a function, since the table is made from it.
func Describing(table func() *Table) *Command {
	const category = CatConnection
	d := describer{table}
	return &Command{
		Name: "command", Arity: -1, Flags: Always | OnSentinel, Categories: category, Run: Consulting(txn.Plugins, d.describeCommands),
		Summary: "Describes every command.",
		Subcommands: []*Command{
			{
				Name: "count", Arity: 2, Flags: Always, Categories: category,
				Run:     Consulting(txn.Plugins, func(call *Call) error { return call.Int(len(d.table().Commands())) }),
				Summary: "Counts the commands.",
			},
			{
				Name: "list", Arity: -2, Flags: Always, Categories: category, Run: Consulting(txn.Plugins, d.commandList),
				Syntax:  "[FILTERBY MODULE name | ACLCAT category | PATTERN pattern]",
				Summary: "Returns the names of commands and subcommands.",
			},
			{
				Name: "info", Arity: -2, Flags: Always, Categories: category, Run: Consulting(txn.Plugins, d.describeCommands),
				Syntax: "[command ...]", Summary: "Returns the arity, flags, keys and categories of commands.",
			},
			{
				Name: "docs", Arity: -2, Flags: Always, Categories: category, Run: Consulting(txn.Plugins, d.commandDocs),
				Syntax: "[command ...]", Summary: "Returns the summary and arguments of commands.",
			},
			{
				Name: "getkeys", Arity: -4, Flags: Always, Categories: category, Run: d.commandKeys(writeKey),
				Syntax: "command arg [arg ...]", Summary: "Returns the keys among a command's arguments.",
			},
			{
				Name: "getkeysandflags", Arity: -4, Flags: Always, Categories: category, Run: d.commandKeys(writeKeyAndUse),
				Syntax: "command arg [arg ...]", Summary: "Returns the keys among a command's arguments, and what it does with each.",
			},
		},
	}
}

// commandsAskedFor returns the commands that a subcommand's arguments name, with
// nil for each unknown one. No name stands for all.
func (d describer) commandsAskedFor(call *Call) (commands []*Command) {
	if len(call.Args) <= 2 {
		return d.table().Commands()
	}
	for _, name := range call.Args[2:] {
		commands = append(commands, d.table().Named(name))
	}
	return commands
}

func (d describer) describeCommands(call *Call) error {
	writeCommands(call.Reply, d.commandsAskedFor(call))
	return nil
}

func writeCommands(w resp.Writer, commands []*Command) {
	w.Array(len(commands))
	for _, cmd := range commands {
		if cmd == nil {
			w.Null()
		} else {
			writeCommand(w, cmd)
		}
	}
}

func writeCommand(w resp.Writer, cmd *Command) {
	w.Array(10)
	w.Bulk(cmd.Name)
	w.Int(int64(cmd.Arity))
	flags := (cmd.Flags &^ MayReplicate).Names() // Redis hides that one too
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
func fixedKeys(specs []KeySpec) (joined KeySpec, complete bool) {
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

func writeKeySpec(w resp.Writer, spec KeySpec) {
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
		WriteField(w, "keyword", spec.Keyword.Word)
		WriteIntField(w, "startfrom", spec.Keyword.From)
	case spec.Find != nil:
		writeSearch(w, "begin_search", "unknown", 0)
	default:
		writeSearch(w, "begin_search", "index", 1)
		WriteIntField(w, "index", spec.First)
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
		WriteIntField(w, "keynumidx", 0)
		WriteIntField(w, "firstkey", 1)
		WriteIntField(w, "keystep", spec.Step)
	case spec.Last < 0:
		writeKeyRange(w, spec.Last, spec.Step, 0)
	default:
		writeKeyRange(w, spec.Last-spec.First, spec.Step, 0)
	}
}

func writeKeyRange(w resp.Writer, last, step, limit int) {
	writeSearch(w, "find_keys", "range", 3)
	WriteIntField(w, "lastkey", last)
	WriteIntField(w, "keystep", step)
	WriteIntField(w, "limit", limit)
}

// writeSearch starts a step of the search for keys. So many fields must follow.
func writeSearch(w resp.Writer, step, kind string, fields int) {
	w.Bulk(step)
	w.Map(2)
	WriteField(w, "type", kind)
	w.Bulk("spec")
	w.Map(fields)
}

func (d describer) commandList(call *Call) error {
	if len(call.Args) == 2 {
		return call.Strings(d.table().names(func(*Command) bool { return true }))
	}
	if len(call.Args) != 5 || Keyword(call.Args[2]) != "FILTERBY" {
		return ErrSyntax
	}
	switch Keyword(call.Args[3]) {
	case "MODULE":
		return call.Strings(nil)
	case "ACLCAT":
		return call.Strings(d.table().NamesIn(CategoryNamed(call.Args[4])))
	case "PATTERN":
		pattern := strings.ToLower(call.Args[4])
		return call.Strings(d.table().names(func(cmd *Command) bool { return glob.Match(pattern, cmd.Name) }))
	}
	return ErrSyntax
}

func (d describer) commandKeys(write func(w resp.Writer, key string, use KeyUse)) Handler {
	return func(call *Call) error {
		args := call.Args[2:]
		cmd, err := d.table().Lookup(args)
		switch {
		case cmd == nil:
			return errors.New("ERR Invalid command specified")
		case !slices.ContainsFunc(cmd.Keys, func(spec KeySpec) bool { return spec.Use != NotKey }):
			return errors.New("ERR The command has no key arguments")
		case err != nil:
			return errors.New("ERR Invalid number of arguments specified for command")
		}
		count := 0
		cmd.EachKey(args, func(string, KeyUse) { count++ })
		if count == 0 && !cmd.Is(NoMandatoryKeys) {
			return errors.New("ERR Invalid arguments specified for command")
		}
		call.Reply.Array(count)
		cmd.EachKey(args, func(key string, use KeyUse) { write(call.Reply, key, use) })
		return nil
	}
}

func writeKey(w resp.Writer, key string, _ KeyUse) { w.Bulk(key) }

func writeKeyAndUse(w resp.Writer, key string, use KeyUse) {
	w.Array(2)
	w.Bulk(key)
	writeFlags(w, "", use.Names())
}
