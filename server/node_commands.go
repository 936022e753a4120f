package server

import (
	"errors"
	"net"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/txn/command"
)

// A handshake is how far another member of the group has got with proving who it is.
type handshake struct {
	challenge *cluster.Challenge // set while one is under way
	member    string             // the id that a replica has proved
}

func (s *Server) nodeFamily() command.Family {
	const links = command.Administers | command.AllowBusy | command.NoMulti | command.Control
	return command.Family{Name: "nodes", Commands: []*command.Command{{
		Name: "moonsett", Arity: -2, Flags: command.BetweenNodes | command.OverMaxClients | command.OnSentinel,
		Summary: "Is how the members of a cluster or Sentinel group reach each other.",
		Subcommands: append([]*command.Command{
			{
				Name: "challenge", Arity: 3, Flags: links | command.NoAuth, Run: command.On((*conn).challenge), Redact: command.RedactFrom(2),
				Syntax: "challenge", Summary: "Begins the handshake by which two members know each other. Not for clients.",
			},
			{
				Name: "prove", Arity: 3, Flags: links | command.NoAuth, Run: command.On((*conn).prove), Redact: command.RedactFrom(2),
				Syntax: "proof", Summary: "Ends that handshake, and turns the connection into a link between the two.",
			},
			{
				Name: "link", Arity: -3, Flags: links, Run: command.On((*conn).link), Redact: command.RedactFrom(3),
				Syntax: "kind [token]", Summary: "Opens a link for a node that is no member yet, or is of an older release.",
			},
			{
				Name: "grouplink", Arity: 4, Flags: links | command.NoAuth, Run: command.On((*conn).link), Redact: command.RedactFrom(3),
				Syntax: "kind token", Summary: "Opens a link in a Sentinel group, where the token stands for a password.",
			},
		}, s.migrator.Subcommands()...),
	}}}
}

func (c *conn) challenge(call *command.Call) (err error) {
	var reply string
	if c.handshake.challenge, reply, err = c.srv.cluster.Challenge(call.Args[2]); err == nil {
		call.Reply.Status(reply)
	}
	return err
}

func (c *conn) prove(call *command.Call) error {
	challenge := c.handshake.challenge
	if challenge == nil {
		return errors.New("ERR A proof needs a challenge")
	}
	c.handshake.challenge = nil
	admission, err := challenge.Verify(c.nc, call.Args[2])
	switch {
	case err != nil:
		return err
	case admission.Take != nil:
		return c.handOver(admission.Reply, admission.Take)
	case admission.Replica != "":
		if err := c.srv.access.LogInAsReplica(&c.login); err != nil {
			return err
		}
		c.handshake.member = admission.Replica
	}
	call.Reply.Status(admission.Reply)
	return nil
}

func (c *conn) link(call *command.Call) error {
	take, err := c.srv.cluster.Accept(call.Args[2:], call.Command.Is(command.NoAuth))
	if err != nil {
		return err
	}
	return c.handOver("OK", take)
}

// handOver gives the socket to the group, after a last reply.
func (c *conn) handOver(reply string, take func(net.Conn)) error {
	if !c.stopDraining() {
		return errors.New("ERR The server is shutting down")
	}
	c.forget()
	c.reply.Status(reply)
	c.flush()
	c.out.Wait()
	c.role.Store(int32(nodeConn))
	c.replyStart, c.quitting = 0, true
	take(c.nc)
	c.srv.clients.remove(c) // only now does the group count it
	return nil
}
