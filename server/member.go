package server

import (
	"errors"
	"fmt"
	"net"

	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) nodeFamily() command.Family {
	const links = admin | command.AllowBusy | command.NoMulti | command.Control
	return command.Family{Name: "nodes", Commands: []*command.Command{{
		Name: "moonsett", Arity: -2, Summary: "Is how the members of a cluster or Sentinel group reach each other.",
		Subcommands: []*command.Command{
			{
				Name: "challenge", Arity: 3, Flags: links | command.NoAuth, Run: onConn((*conn).challenge), Redact: redactFrom(2),
				Syntax: "challenge", Summary: "Begins the handshake by which two members know each other. Not for clients.",
			},
			{
				Name: "prove", Arity: 3, Flags: links | command.NoAuth, Run: onConn((*conn).prove), Redact: redactFrom(2),
				Syntax: "proof", Summary: "Ends it, and turns the connection into a link between the two.",
			},
			{
				Name: "link", Arity: -3, Flags: links, Run: onConn((*conn).link), Redact: redactFrom(3),
				Syntax: "kind [token]", Summary: "Opens a link for a node that is no member yet, or is of an older release.",
			},
			{
				Name: "grouplink", Arity: 4, Flags: links | command.NoAuth, Run: onConn((*conn).link), Redact: redactFrom(3),
				Syntax: "kind token", Summary: "Does the same in a Sentinel group, where the token stands for a password.",
			},
			{
				Name: "transfer", Arity: 5, Flags: admin | command.NoMulti, Run: onConn((*conn).expectTransfer),
				Syntax: "version count floor", Summary: "Comes before the keys that MIGRATE sends within a cluster.",
			},
		},
	}}}
}

func (h clusterHost) Sync() error {
	if h.store == nil {
		return nil
	}
	return h.store.WaitSynced(h.store.Latest())
}

func (c *conn) challenge(call *command.Call) (err error) {
	var reply string
	if c.login.challenge, reply, err = c.srv.group.Challenge(call.Args[2]); err == nil {
		call.Reply.Status(reply)
	}
	return err
}

func (c *conn) prove(call *command.Call) error {
	challenge := c.login.challenge
	if challenge == nil {
		return errors.New("ERR A proof needs a challenge")
	}
	c.login.challenge = nil
	admission, err := challenge.Verify(c.nc, call.Args[2])
	switch {
	case err != nil:
		return err
	case admission.Take != nil:
		return c.handOver(admission.Reply, admission.Take)
	case admission.Replica != "":
		if err := c.logInAsReplica(admission.Replica); err != nil {
			return err
		}
	}
	call.Reply.Status(admission.Reply)
	return nil
}

// logInAsReplica makes the client a user that no ACL command can reach.
func (c *conn) logInAsReplica(member string) error {
	account, err := acl.NewRegistry("").Set(c.srv.ruleContext(c.srv.config.Load()), "(member)", []string{"on", "+replconf", "+psync"})
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.login.account.Store(account)
	c.login.authenticated, c.login.member = true, member
	return nil
}

func (c *conn) link(call *command.Call) error {
	take, err := c.srv.group.Accept(call.Args[2:], call.Command.Is(command.NoAuth))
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
	c.out.wait()
	c.role.Store(int32(nodeConn))
	c.replyStart, c.quitting = 0, true
	take(c.nc)
	c.srv.clients.remove(c) // only now does the group count it
	return nil
}
