package scripting

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

const (
	// runsScript are the flags of EVAL, FCALL and their kin.
	runsScript = command.NoScript | command.Stale | command.SkipMonitor | command.NoMandatoryKeys
	// runsSource are the flags of those that are sent the script itself.
	runsSource = runsScript | command.CachesScript
)

var (
	writtenKeys = []command.KeySpec{command.KeyCount(2, command.RW|command.Access|command.Update)}
	readKeys    = []command.KeySpec{command.KeyCount(2, command.RO|command.Access)}
)

const keysAndArgs = " numkeys [key ...] [arg ...]"

func (e *Engine) scriptCommands() []*command.Command {
	return []*command.Command{
		{
			Name: "eval", Arity: -3, Flags: runsSource | command.MayReplicate, Keys: writtenKeys, Run: e.eval, FlagsOf: evalFlags,
			Syntax: "script" + keysAndArgs, Summary: "Runs a Lua script as one unit.",
		},
		{
			Name: "eval_ro", Arity: -3, Flags: runsSource | command.ReadOnly, Keys: readKeys, Run: e.eval, FlagsOf: evalFlags,
			Syntax: "script" + keysAndArgs, Summary: "Runs a Lua script that may not write.",
		},
		{
			Name: "evalsha", Arity: -3, Flags: runsScript | command.MayReplicate, Keys: writtenKeys, Run: e.evalSHA, FlagsOf: e.evalSHAFlags,
			Syntax: "sha1" + keysAndArgs, Summary: "Runs a cached script.",
		},
		{
			Name: "evalsha_ro", Arity: -3, Flags: runsScript | command.ReadOnly, Keys: readKeys, Run: e.evalSHA, FlagsOf: e.evalSHAFlags,
			Syntax: "sha1" + keysAndArgs, Summary: "Runs a cached script that may not write.",
		},
		{
			Name: "script", Arity: -2, Summary: "Manages scripts.",
			Subcommands: []*command.Command{
				{
					Name: "load", Arity: 3, Flags: command.NoScript | command.Stale | command.CachesScript, Run: e.scriptLoad,
					Syntax: "script", Summary: "Caches a script until the next flush, and returns its SHA-1.",
				},
				{
					Name: "exists", Arity: -3, Flags: command.NoScript, Run: e.scriptExists,
					Syntax: "sha1 [sha1 ...]", Summary: "Says which scripts are cached.",
				},
				{
					Name: "flush", Arity: -2, Flags: command.NoScript | command.Irreversible, Run: e.scriptFlush,
					Syntax: "[ASYNC | SYNC]", Summary: "Empties the script cache.",
				},
				e.killCommand(scriptKind),
				{
					Name: "stats", Arity: 2, Flags: command.NoScript | command.AllowBusy, Run: e.scriptStats,
					Summary: "Returns the calls, errors, reruns and times of each script, function and Lua command.",
				},
				{
					Name: "debug", Arity: 3, Flags: command.NoScript, Run: scriptDebug,
					Syntax: "NO", Summary: "Confirms that the Lua debugger is off. Moonsett has none.",
				},
			},
		},
	}
}

func (e *Engine) eval(call *command.Call) error {
	keys, args, err := splitKeys(call, command.ErrNotInteger)
	if err != nil {
		return err
	}
	s, err := e.addScript(call.Tx, call.Args[1], false)
	if err != nil {
		return err
	}
	return e.runScript(call, s, keys, args)
}

func (e *Engine) evalSHA(call *command.Call) error {
	if len(call.Args[1]) != shaLength {
		return errNoScript
	}
	keys, args, err := splitKeys(call, command.ErrNotInteger)
	if err != nil {
		return err
	}
	s := e.findScript(call.Tx, call.Args[1])
	if s == nil {
		return errNoScript
	}
	return e.runScript(call, s, keys, args)
}

func evalFlags(call *command.Call) command.Flags {
	declared, _, err := parseScript(call.Args[1])
	if err != nil {
		declared = undeclared
	}
	return declared.apply(call.Command.Flags)
}

func (e *Engine) evalSHAFlags(call *command.Call) command.Flags {
	if s := e.findScript(call.Tx, call.Args[1]); s != nil {
		return s.flags.apply(call.Command.Flags)
	}
	return call.Command.Flags
}

var errNoScript = errors.New("NOSCRIPT No matching script. Please use EVAL.")

// splitKeys parses the arguments "numkeys [key ...] [arg ...]".
func splitKeys(call *command.Call, errNotInteger error) (keys, args []string, err error) {
	rest := call.Args[3:]
	n, err := command.ParseInt(call.Args[2])
	switch {
	case err != nil:
		return nil, nil, errNotInteger
	case n > int64(len(rest)):
		return nil, nil, errors.New("ERR Number of keys can't be greater than number of args")
	case n < 0:
		return nil, nil, errors.New("ERR Number of keys can't be negative")
	}
	return rest[:n], rest[n:], nil
}

func (e *Engine) runScript(call *command.Call, s *script, keys, args []string) error {
	chunk, err := s.chunk()
	if err != nil {
		return err
	}
	return e.run(call, &s.program, len(keys), func(m *machine) (lua.LValue, error) {
		m.keys.fill(keys)
		m.argv.fill(args)
		return m.vm.Call(m.vm.Load(chunk))
	})
}

func (e *Engine) scriptLoad(call *command.Call) error {
	s, err := e.addScript(call.Tx, call.Args[2], true)
	if err != nil {
		return err
	}
	return call.Bulk(s.name)
}

func (e *Engine) scriptExists(call *command.Call) error {
	if e.followCache(call) {
		return nil
	}
	if call.Tx.Replaying() && len(call.Args) == 4 {
		if known, err := e.followMark(call.Tx, call.Args[2], call.Args[3]); known {
			return err
		}
	}
	call.Reply.Array(len(call.Args) - 2)
	for _, sha := range call.Args[2:] {
		if e.findScript(call.Tx, sha) != nil {
			call.Reply.Int(1)
		} else {
			call.Reply.Int(0)
		}
	}
	return nil
}

func (e *Engine) scriptFlush(call *command.Call) error {
	if !command.IsFlushMode(call.Args[2:]) {
		return errors.New("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
	}
	call.Tx.Alter(txn.Scripts)
	call.Tx.DropAlterations(txn.Scripts)
	call.Tx.ReplicateEffects() // replicas get the flush first
	call.Tx.Local = nil
	e.localScripts.flush(call.Tx)
	e.scripts.flush(call.Tx)
	return call.OK()
}

func (e *Engine) killCommand(of programKind) *command.Command {
	return &command.Command{
		Name: "kill", Arity: -2, Flags: command.NoScript | command.AllowBusy | command.Irreversible,
		Syntax:  "[FORCE]",
		Summary: fmt.Sprintf("Stops the overdue %ss, or else the oldest. FORCE also stops one that has written, and undoes it.", of),
		Run: func(call *command.Call) error {
			force := len(call.Args) == 3 && command.Keyword(call.Args[2]) == "FORCE"
			if len(call.Args) > 2 && !force {
				return call.Command.ArityError()
			}
			if err := e.runs.kill(of, force); err != nil {
				return err
			}
			return call.OK()
		},
	}
}

func (e *Engine) scriptStats(call *command.Call) error {
	var all []report
	listed := map[*program]bool{} // a pending script may join a cache meanwhile
	for _, p := range slices.Concat(e.pending.programs(), e.scripts.programs(), e.localScripts.programs()) {
		if !listed[p] {
			listed[p] = true
			all = append(all, p.report())
		}
	}
	for _, f := range e.functions.peek(call.Tx).functions.Values() {
		all = append(all, f.report())
	}
	for _, f := range e.plugins.functions() {
		all = append(all, f.report())
	}
	slices.SortFunc(all, func(a, b report) int { return cmp.Or(cmp.Compare(b.total, a.total), strings.Compare(a.name, b.name)) })
	call.Reply.Array(len(all))
	for _, r := range all {
		r.writeTo(call.Reply)
	}
	return nil
}

func scriptDebug(call *command.Call) error {
	switch command.Keyword(call.Args[2]) {
	case "NO":
		return call.OK()
	case "YES", "SYNC":
		return errors.New("ERR Moonsett does not support the Lua debugger")
	}
	return errors.New("ERR Use SCRIPT DEBUG YES/SYNC/NO")
}
