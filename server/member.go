package server

import (
	"errors"

	"github.com/moonsett/moonsett/internal/command"
)

func (s *Server) nodeFamily() command.Family {
	const links = admin | command.AllowBusy | command.NoMulti | command.Control
	return command.Family{Name: "nodes", Commands: []*command.Command{{
		Name: "moonsett", Arity: -2, Summary: "Is how the members of a cluster or Sentinel group reach each other.",
		Subcommands: []*command.Command{
			{
				Name: "link", Arity: -3, Flags: links, Run: onConn((*conn).link), Redact: redactFrom(3),
				Syntax: "kind [token]", Summary: "Turns the connection into a link between two nodes. Not for clients.",
			},
			{
				Name: "grouplink", Arity: 4, Flags: links | command.NoAuth, Run: onConn((*conn).link), Redact: redactFrom(3),
				Syntax: "kind token", Summary: "Does the same for a holder of a Sentinel group's key, which needs no password.",
			},
			{
				Name: "transfer", Arity: 5, Flags: admin | command.NoMulti, Run: onConn((*conn).expectTransfer),
				Syntax: "version count floor", Summary: "Comes before the keys that MIGRATE sends within a cluster.",
			},
		},
	}}}
}

// link hands the socket over to the group.
func (c *conn) link(call *command.Call) error {
	take, err := c.srv.group.Accept(call.Args[2:], call.Command.Is(command.NoAuth))
	if err != nil {
		return err
	}
	if !c.stopDraining() {
		return errors.New("ERR The server is shutting down")
	}
	c.forget()
	c.reply.Status("OK")
	c.flush()
	c.out.wait()
	c.role.Store(int32(nodeConn))
	c.replyStart, c.quitting = 0, true
	take(c.nc)
	c.srv.clients.remove(c) // only now does the group count it
	return nil
}
