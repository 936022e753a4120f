package maxmemory

import (
	"runtime/debug"

	"github.com/moonsett/moonsett/txn/command"
)

// Command returns MEMORY.
func (l *Limiter) Command() *command.Command {
	return &command.Command{
		Name: "memory", Arity: -2, Summary: "Describes the use of memory.",
		Subcommands: []*command.Command{
			{
				Name: "usage", Arity: -3, Flags: command.ReadOnly | command.Peek | command.Nondeterministic, Run: usage,
				Keys:   []command.KeySpec{command.Key(2, command.RO)},
				Syntax: "key [SAMPLES count]", Summary: "Estimates the bytes that a key takes. It needs no samples.",
			},
			{
				Name: "stats", Arity: 2, Flags: command.Nondeterministic, Run: l.stats,
				Summary: "Breaks down the memory in use.",
			},
			{
				Name: "purge", Arity: 2, Run: purge,
				Summary: "Collects garbage, and gives free memory back to the system.",
			},
		},
	}
}

func usage(call *command.Call) error {
	for args := call.Args[3:]; len(args) > 0; args = args[2:] {
		if len(args) < 2 || command.Keyword(args[0]) != "SAMPLES" {
			return command.ErrSyntax
		}
		if n, err := command.ParseInt(args[1]); err != nil {
			return err
		} else if n < 0 {
			return command.ErrSyntax
		}
	}
	p, ok := call.DB().Profile(call.Args[2])
	if !ok {
		return call.Null()
	}
	return call.Int(int(p.Bytes))
}

func (l *Limiter) stats(call *command.Call) error {
	data, used := l.data.Totals(), l.Used()
	fields := []struct {
		name  string
		value int64
	}{
		{"peak.allocated", max(l.Peak(), used)},
		{"total.allocated", used},
		{"clients.normal", l.host.ClientMemory()},
		{"lua.caches", l.data.Scripts.Totals().Bytes},
		{"overhead.total", used - data.Bytes},
		{"keys.count", data.Keys},
		{"keys.bytes-per-key", data.Bytes / max(data.Keys, 1)},
		{"dataset.bytes", data.Bytes},
	}
	call.Reply.Map(len(fields))
	for _, f := range fields {
		call.Reply.Bulk(f.name)
		call.Reply.Int(f.value)
	}
	return nil
}

func purge(call *command.Call) error {
	debug.FreeOSMemory()
	return call.OK()
}
