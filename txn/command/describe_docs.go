package command

import (
	"slices"

	"github.com/moonsett/moonsett/internal/resp"
)

func (d describer) commandDocs(call *Call) error {
	writeDocs(call.Reply, slices.DeleteFunc(d.commandsAskedFor(call), func(cmd *Command) bool { return cmd == nil }))
	return nil
}

func writeDocs(w resp.Writer, commands []*Command) {
	w.Map(len(commands))
	for _, cmd := range commands {
		arguments := cmd.Arguments()
		w.Bulk(cmd.Name)
		w.Map(2 + countTrue(arguments != nil, cmd.Subcommands != nil))
		WriteField(w, "summary", cmd.Summary)
		WriteField(w, "group", cmd.Family)
		writeArguments(w, arguments)
		if cmd.Subcommands != nil {
			w.Bulk("subcommands")
			writeDocs(w, cmd.Subcommands)
		}
	}
}

// writeArguments writes a field of a map, unless there are no arguments.
func writeArguments(w resp.Writer, arguments []Argument) {
	if arguments == nil {
		return
	}
	w.Bulk("arguments")
	w.Array(len(arguments))
	for _, arg := range arguments {
		var flags FlagList
		flags.Add("optional", arg.Optional)
		flags.Add("multiple", arg.Multiple)
		flags.Add("multiple_token", arg.MultipleToken)
		w.Map(2 + countTrue(arg.Type == KeyArgument, arg.Token != "", flags != nil, arg.Parts != nil))
		WriteField(w, "name", arg.Name)
		WriteField(w, "type", string(arg.Type))
		if arg.Type == KeyArgument {
			WriteIntField(w, "key_spec_index", arg.KeySpec)
		}
		if arg.Token != "" {
			WriteField(w, "token", arg.Token)
		}
		if flags != nil {
			w.Bulk("flags")
			writeFlags(w, "", flags)
		}
		writeArguments(w, arg.Parts)
	}
}

func countTrue(conditions ...bool) (n int) {
	for _, holds := range conditions {
		if holds {
			n++
		}
	}
	return n
}
