package server

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/txn/command"
)

// A slowLog keeps the latest commands that took long. It is safe for concurrent use.
type slowLog struct {
	mu      sync.Mutex
	entries []slowEntry // the oldest first
	nextID  int64
}

type slowEntry struct {
	id           int64
	at           time.Time
	took         time.Duration
	args         []string
	address, who string
}

func (l *slowLog) command() *command.Command {
	const flags = always | command.Admin | command.Nondeterministic
	return &command.Command{
		Name: "slowlog", Arity: -2, Summary: "Shows the commands that took longer than slowlog-log-slower-than.",
		Subcommands: []*command.Command{
			{
				Name: "get", Arity: -2, Flags: flags, Run: l.get,
				Syntax: "[count]", Summary: "Returns the latest entries: 10, or all for -1.",
			},
			{Name: "len", Arity: 2, Flags: flags, Run: l.len, Summary: "Counts the entries."},
			{Name: "reset", Arity: 2, Flags: flags | command.Irreversible, Run: l.reset, Summary: "Removes all entries."},
		},
	}
}

// consider adds a call if it was slow. Waiting for locks or the disk does not count.
func (l *slowLog) consider(call *command.Call, clientName string, took time.Duration) {
	c := connOf(call)
	cfg := c.srv.config.Load()
	if cfg.SlowLogSlowerThan < 0 || took.Microseconds() < int64(cfg.SlowLogSlowerThan) || call.Command.Is(command.SkipSlowlog) {
		return
	}
	entry := slowEntry{at: time.Now(), took: took, args: abridge(redacted(call)), address: c.address(), who: clientName}
	l.mu.Lock()
	defer l.mu.Unlock()
	entry.id = l.nextID
	l.nextID++
	l.entries = append(l.entries, entry)
	l.entries = l.entries[max(len(l.entries)-cfg.SlowLogMaxLen, 0):]
}

const secret = "(redacted)"

// redacted returns a call's arguments as others may see them.
func redacted(call *command.Call) []string {
	if call.Command.Redact == nil {
		return call.Args
	}
	args := slices.Clone(call.Args)
	call.Command.Redact(args)
	return args
}

// redactFrom makes a Command.Redact that hides all arguments from one on.
func redactFrom(first int) func([]string) {
	return func(args []string) {
		for i := first; i < len(args); i++ {
			args[i] = secret
		}
	}
}

// abridge returns a short copy of args.
func abridge(args []string) (short []string) {
	const maxArgs, maxArg = 32, 128
	for i, arg := range args {
		switch {
		case i == maxArgs-1 && len(args) > maxArgs:
			return append(short, fmt.Sprintf("... (%d more arguments)", len(args)-i))
		case len(arg) > maxArg:
			short = append(short, fmt.Sprintf("%s... (%d more bytes)", arg[:maxArg], len(arg)-maxArg))
		default:
			short = append(short, strings.Clone(arg))
		}
	}
	return short
}

func (l *slowLog) get(call *command.Call) (err error) {
	count := 10
	if len(call.Args) > 3 {
		return call.SubcommandError()
	} else if len(call.Args) == 3 {
		if count, err = command.ParseIntIn(call.Args[2], -1, math.MaxInt); err != nil {
			return errors.New("ERR count should be greater than or equal to -1")
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if count < 0 || count > len(l.entries) {
		count = len(l.entries)
	}
	w := call.Reply
	w.Array(count)
	for _, e := range slices.Backward(l.entries[len(l.entries)-count:]) {
		w.Array(6)
		w.Int(e.id)
		w.Int(e.at.Unix())
		w.Int(e.took.Microseconds())
		command.WriteStrings(w, e.args)
		w.Bulk(e.address)
		w.Bulk(e.who)
	}
	return nil
}

func (l *slowLog) len(call *command.Call) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return call.Int(len(l.entries))
}

func (l *slowLog) reset(call *command.Call) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
	return call.OK()
}
