package server

import (
	"errors"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/server/internal/status"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) serverFamily() command.Family {
	const shutsDown = command.Administers | command.NoMulti | command.AllowBusy | command.OnSentinel
	return command.Family{Name: "server", Commands: slices.Concat([]*command.Command{
		s.config.Command(),
		s.memory.Command(),
		s.slowLog.Command(),
		status.InfoCommand(s.snapshot),
		s.monitors.Command(),
		{
			Name: "lolwut", Arity: -1, Flags: command.ReadOnly | command.Fast, Run: lolwut,
			Syntax: "[VERSION version]", Summary: "Names the server and its version.",
		},
		{
			Name: "time", Arity: 1, Flags: command.Always | command.Fast | command.Nondeterministic, Run: serverTime,
			Summary: "Returns the Unix time, as seconds and microseconds.",
		},
		{
			Name: "shutdown", Arity: -1, Flags: shutsDown, Run: command.On((*conn).shutdown),
			Syntax:  "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
			Summary: "Stops the server. NOSAVE and NOW do not wait for running scripts, but undo them. NOW does not wait for replicas either.",
		},
	}, s.saver.Commands(), []*command.Command{
		datacmd.Debug(),
		s.access.Command(),
		command.Describing(s.table),
	})}
}

func lolwut(call *command.Call) error {
	call.Reply.Verbatim("txt", "Moonsett ver. "+config.Version+", compatible with Redis ver. "+config.RedisVersion+"\n")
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
		c.srv.data.Scripts.Stop()
	} else if err := c.srv.data.Scripts.Busy(); err != nil {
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
