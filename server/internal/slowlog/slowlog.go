// Package slowlog keeps the commands that took long, and has SLOWLOG.
package slowlog

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// A Client is whoever made a call.
type Client interface {
	Address() string
}

// A Log keeps the latest slow commands. It is safe for concurrent use, and the zero value is ready.
type Log struct {
	mu      sync.Mutex
	entries []entry // the oldest first
	nextID  int64
}

type entry struct {
	id           int64
	at           time.Time
	took         time.Duration
	args         []string
	address, who string
}

// Command returns SLOWLOG.
func (l *Log) Command() *command.Command {
	const flags = command.Always | command.Admin | command.Nondeterministic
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

// Consider adds a call if it was slow. Waiting for locks or the disk does not count.
func (l *Log) Consider(call *command.Call, cfg *config.Config, clientName string, took time.Duration) {
	if cfg.SlowLogSlowerThan < 0 || took.Microseconds() < int64(cfg.SlowLogSlowerThan) || call.Command.Is(command.SkipSlowlog) {
		return
	}
	e := entry{at: time.Now(), took: took, args: abridge(call.RedactedArgs()), address: call.Session.Client.(Client).Address(), who: clientName}
	l.mu.Lock()
	defer l.mu.Unlock()
	e.id = l.nextID
	l.nextID++
	l.entries = append(l.entries, e)
	l.entries = l.entries[max(len(l.entries)-cfg.SlowLogMaxLen, 0):]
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

func (l *Log) get(call *command.Call) (err error) {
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

func (l *Log) len(call *command.Call) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return call.Int(len(l.entries))
}

func (l *Log) reset(call *command.Call) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
	return call.OK()
}
