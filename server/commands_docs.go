package server

import (
	"slices"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) commandDocs(call *command.Call) error {
	writeDocs(call.Reply, slices.DeleteFunc(s.commandsAskedFor(call), func(cmd *command.Command) bool { return cmd == nil }))
	return nil
}

func writeDocs(w resp.Writer, commands []*command.Command) {
	w.Map(len(commands))
	for _, cmd := range commands {
		arguments := cmd.Arguments()
		w.Bulk(cmd.Name)
		w.Map(2 + countTrue(arguments != nil, cmd.Subcommands != nil))
		writeField(w, "summary", cmd.Summary)
		writeField(w, "group", cmd.Family)
		writeArguments(w, arguments)
		if cmd.Subcommands != nil {
			w.Bulk("subcommands")
			writeDocs(w, cmd.Subcommands)
		}
	}
}

// writeArguments writes a field of a map, unless there are no arguments.
func writeArguments(w resp.Writer, arguments []command.Argument) {
	if arguments == nil {
		return
	}
	w.Bulk("arguments")
	w.Array(len(arguments))
	for _, arg := range arguments {
		flags := chosen([]choice{{"optional", arg.Optional}, {"multiple", arg.Multiple}, {"multiple_token", arg.MultipleToken}})
		w.Map(2 + countTrue(arg.Type == command.KeyArgument, arg.Token != "", flags != nil, arg.Parts != nil))
		writeField(w, "name", arg.Name)
		writeField(w, "type", string(arg.Type))
		if arg.Type == command.KeyArgument {
			writeIntField(w, "key_spec_index", arg.KeySpec)
		}
		if arg.Token != "" {
			writeField(w, "token", arg.Token)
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
