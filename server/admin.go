package server

import (
	"errors"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// admin are the flags of a command that administers the server.
const admin = always | command.Admin | command.NoScript

func (s *Server) serverFamily() command.Family {
	return command.Family{Name: "server", Commands: slices.Concat([]*command.Command{
		s.configCommand(),
		s.memoryCommand(),
		s.slowLog.command(),
		{
			Name: "info", Arity: -1, Flags: always | command.Nondeterministic, Categories: command.CatDangerous, Run: s.info,
			Syntax: "[section ...]", Summary: "Describes the server.",
		},
		{
			Name: "monitor", Arity: 1, Flags: admin, Run: onConn((*conn).monitor),
			Summary: "Shows each command as it commits.",
		},
		{
			Name: "lolwut", Arity: -1, Flags: command.ReadOnly | command.Fast, Run: lolwut,
			Syntax: "[VERSION version]", Summary: "Names the server and its version.",
		},
		{
			Name: "time", Arity: 1, Flags: always | command.Fast | command.Nondeterministic, Run: serverTime,
			Summary: "Returns the Unix time, as seconds and microseconds.",
		},
		{
			Name: "shutdown", Arity: -1, Flags: admin | command.NoMulti | command.AllowBusy, Run: onConn((*conn).shutdown),
			Syntax:  "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
			Summary: "Stops the server. NOSAVE and NOW do not wait for running scripts, but undo them. NOW does not wait for replicas either.",
		},
	}, s.saveCommands(), s.accessCommands(), s.describingCommands())}
}

func lolwut(call *command.Call) error {
	call.Reply.Verbatim("txt", "Moonsett ver. "+version+", compatible with Redis ver. "+config.RedisVersion+"\n")
	return nil
}

func serverTime(call *command.Call) error {
	now := call.Tx.Time()
	return call.Strings([]string{strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond() / 1000)})
}

// shutdown answers, as in Redis, by closing the connection.
func (c *conn) shutdown(call *command.Call) error {
	given := map[string]bool{}
	for _, arg := range call.Args[1:] {
		switch option := command.Keyword(arg); option {
		case "NOSAVE", "SAVE", "NOW", "FORCE", "ABORT":
			given[option] = true
		default:
			return command.ErrSyntax
		}
	}
	switch {
	case given["NOSAVE"] && given["SAVE"], given["ABORT"] && len(given) > 1:
		return command.ErrSyntax
	case given["ABORT"]:
		return errors.New("ERR No shutdown in progress.")
	}
	if given["NOSAVE"] || given["NOW"] {
		c.srv.scripts.Stop()
	} else if err := c.srv.scripts.Busy(); err != nil {
		return err
	}
	c.srv.log.Info("shutting down", "client", c.nc.RemoteAddr())
	for _, choice := range []string{"SAVE", "NOSAVE"} {
		if given[choice] {
			c.srv.saveChoice.Store(&choice)
		}
	}
	c.srv.hurried.Store(given["NOW"])
	c.quitting = true
	c.srv.shutDownSoon()
	return nil
}
