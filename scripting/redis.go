package scripting

import (
	"context"
	"errors"
	"log/slog"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// The targets of redis.set_repl.
const (
	replNone    = 0
	replAOF     = 1
	replReplica = 2
	replAll     = replAOF | replReplica
)

// commonLibrary returns the part of the redis table that is also there while a
// library of functions loads.
func (m *machine) commonLibrary() *lua.LTable {
	L := m.vm.L
	lib := L.NewTable()
	lib.RawSetString("log", L.NewFunction(m.redisLog))
	for i, level := range config.LogLevels {
		lib.RawSetString("LOG_"+strings.ToUpper(level.Name), lua.LNumber(i))
	}
	lib.RawSetString("REDIS_VERSION", lua.LString(config.RedisVersion))
	lib.RawSetString("REDIS_VERSION_NUM", lua.LNumber(config.RedisVersionNumber))
	return lib
}

// redisLibrary returns the table that scripts know as redis.
func (m *machine) redisLibrary() *lua.LTable {
	L, lib := m.vm.L, m.commonLibrary()
	for _, f := range []struct {
		name string
		fn   lua.LGFunction
	}{
		{"call", m.redisCall},
		{"pcall", m.redisPCall},
		{"acl_check_cmd", m.aclCheckCmd},
		{"setresp", m.setResp},
		{"sha1hex", redisSHA1Hex},
		{"status_reply", statusReply},
		{"error_reply", errorReply},
		{"set_repl", m.setRepl},
		{"replicate_commands", m.replicateCommands},
		// The debugger is never on, and then these do nothing in Redis either.
		{"breakpoint", func(L *lua.LState) int { return push(L, lua.LFalse) }},
		{"debug", func(*lua.LState) int { return 0 }},
	} {
		lib.RawSetString(f.name, L.NewFunction(f.fn))
	}
	lib.RawSetString("REPL_NONE", lua.LNumber(replNone))
	lib.RawSetString("REPL_AOF", lua.LNumber(replAOF))
	lib.RawSetString("REPL_SLAVE", lua.LNumber(replReplica))
	lib.RawSetString("REPL_REPLICA", lua.LNumber(replReplica))
	lib.RawSetString("REPL_ALL", lua.LNumber(replAll))
	return lib
}

func push(L *lua.LState, value lua.LValue) int {
	L.Push(value)
	return 1
}

func errorTable(L *lua.LState, msg string) *lua.LTable {
	lua51.Charge(L, len(msg))
	return record(L, "err", lua.LString(msg))
}

// fail raises an error with the code ERR.
func fail(L *lua.LState, msg string) { lua51.Raise(L, errorTable(L, "ERR "+msg)) }

func statusReply(L *lua.LState) int {
	if L.GetTop() != 1 || L.Get(1).Type() != lua.LTString {
		return push(L, errorTable(L, "ERR wrong number or type of arguments"))
	}
	return push(L, record(L, "ok", L.Get(1)))
}

func errorReply(L *lua.LState) int {
	if L.GetTop() != 1 || L.Get(1).Type() != lua.LTString {
		return push(L, errorTable(L, "ERR wrong number or type of arguments"))
	}
	code, msg, hasCode := strings.Cut(strings.TrimPrefix(L.Get(1).String(), "-"), " ")
	if !hasCode {
		code, msg = "ERR", code
	}
	return push(L, errorTable(L, code+" "+strings.Trim(msg, "\r\n")))
}

func redisSHA1Hex(L *lua.LState) int {
	if L.GetTop() != 1 {
		fail(L, "wrong number of arguments")
	}
	s, _ := lua51.ToString(L.Get(1))
	return push(L, lua.LString(sha1Hex(s)))
}

func (m *machine) setResp(L *lua.LState) int {
	if L.GetTop() != 1 {
		fail(L, "redis.setresp() requires one argument.")
	}
	version, _ := lua51.ToNumber(L.Get(1))
	if int(version) != 2 && int(version) != 3 {
		fail(L, "RESP version must be 2 or 3.")
	}
	m.protocol = int(version)
	return 0
}

func (m *machine) replicateCommands(L *lua.LState) int {
	m.run.nondeterministic = true
	return push(L, lua.LTrue)
}

// setRepl implements redis.set_repl. It can keep the writes that follow from replicas, but not from
// the disk, because a script is one unit after a crash too.
func (m *machine) setRepl(L *lua.LState) int {
	if L.GetTop() != 1 {
		fail(L, "redis.set_repl() requires two arguments.")
	}
	targets, _ := lua51.ToNumber(L.Get(1))
	if int(targets)&^replAll != 0 {
		fail(L, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
	}
	m.run.nondeterministic, m.run.private = true, int(targets)&replReplica == 0
	return 0
}

func (m *machine) aclCheckCmd(L *lua.LState) int {
	defer m.forgetArgs()
	m.run.nondeterministic = true
	call, err := m.prepare(L)
	switch {
	case errors.Is(err, errUnknownCommand):
		fail(L, "Invalid command passed to redis.acl_check_cmd()")
	case errors.Is(err, errWrongArity):
		fail(L, "Wrong number of args for redis.acl_check_cmd()")
	case err != nil:
		lua51.Raise(L, errorTable(L, err.Error()))
	}
	return push(L, lua.LBool(m.engine.dispatcher.Permits(call)))
}

// redisLog implements redis.log. It holds its line back until the commit is safe, so that a script
// which runs again logs once.
func (m *machine) redisLog(L *lua.LState) int {
	if L.GetTop() < 2 {
		fail(L, "redis.log() requires two arguments or more.")
	}
	n, ok := lua51.ToNumber(L.Get(1))
	if !ok {
		fail(L, "First argument must be a number (log level).")
	}
	if int(n) < 0 || int(n) >= len(config.LogLevels) {
		fail(L, "Invalid debug level.")
	}
	log, level := m.engine.log, config.LogLevels[int(n)].Level
	if m.run.call == nil || !log.Enabled(context.Background(), level) {
		return 0
	}

	const maxLine, overhead = 1 << 10, 128
	var line []byte
	for i := 2; i <= L.GetTop() && len(line) < maxLine; i++ {
		if word, ok := lua51.ToString(L.Get(i)); ok {
			if i > 2 {
				line = append(line, ' ')
			}
			line = append(line, word[:min(len(word), maxLine-len(line))]...)
		}
	}
	m.vm.Hold(overhead + int64(len(line)))
	from := slog.String(string(m.run.program.kind), m.run.program.name)
	m.run.call.Tx.OnSafe(func() { log.LogAttrs(context.Background(), level, string(line), from) })
	return 0
}
