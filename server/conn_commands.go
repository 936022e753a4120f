package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server/internal/status"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) connectionFamily() command.Family {
	const ends = command.Handshake | command.Control | command.WhileSubscribed
	return command.Family{Name: "connection", Categories: command.CatConnection, Commands: []*command.Command{
		{
			Name: "hello", Arity: -1, Flags: command.Handshake | command.Irreversible | command.NeedsNoData,
			Run: command.On((*conn).hello), Redact: redactHello,
			Syntax:  "[protover [AUTH username password] [SETNAME name]]",
			Summary: "Chooses the protocol version, and describes the server.",
		},
		s.access.AuthCommand(),
		{
			Name: "quit", Arity: -1, Flags: ends | command.NeedsNoData, Run: command.On((*conn).quit),
			Summary: "Closes the connection.",
		},
		{
			Name: "reset", Arity: 1, Flags: ends, Run: command.On((*conn).reset),
			Summary: "Makes the connection as good as new.",
		},
		s.clientCommand(),
		{
			Name: "select", Arity: 2, Flags: command.Always | command.Fast | command.NeedsNoData, Run: selectDB,
			Syntax: "index", Summary: "Selects a database.",
		},
		{
			Name: "ping", Arity: -1, Flags: command.Fast | command.WhileSubscribed | command.OnSentinel, Run: ping,
			Syntax: "[message]", Summary: "Answers PONG, or the message.",
		},
		{
			Name: "echo", Arity: 2, Flags: command.Always | command.Fast | command.NeedsNoData, Run: echo,
			Syntax: "message", Summary: "Answers the message.",
		},
	}}
}

func (c *conn) hello(call *command.Call) error {
	protocol, args := int64(c.reply.Protocol()), call.Args[1:]
	if len(args) > 0 {
		var ok bool
		if protocol, ok = resp.ParseInt(args[0]); !ok {
			return errors.New("ERR Protocol version is not an integer or out of range")
		}
		if protocol != 2 && protocol != 3 {
			return errors.New("NOPROTO unsupported protocol version")
		}
		args = args[1:]
	}
	var credentials []string
	name := c.name
	for len(args) > 0 {
		switch option := command.Keyword(args[0]); {
		case option == "AUTH" && len(args) > 2:
			credentials, args = args[1:3], args[3:]
		case option == "SETNAME" && len(args) > 1:
			name, args = args[1], args[2:]
			if !command.IsPlainWord(name) {
				return errClientName
			}
		default:
			return fmt.Errorf("ERR Syntax error in HELLO option '%s'", command.Excerpt(args[0]))
		}
	}
	if credentials != nil {
		if err := c.srv.access.LogIn(c, call, credentials[0], credentials[1]); err != nil {
			return err
		}
	}
	if c.login.NeedsAuth() {
		return errors.New("NOAUTH HELLO must be called with the client already authenticated, " +
			"otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client " +
			"and select the RESP protocol version at the same time")
	}
	c.name = name
	c.setProtocol(int(protocol))
	c.describeServer(call.Reply)
	return nil
}

func redactHello(args []string) {
	// A client's name may be AUTH too, and must not hide the real one from this loop.
	for i, arg := range slices.Clone(args) {
		if command.Keyword(arg) == "AUTH" {
			command.RedactFrom(i + 1)(args[:min(i+3, len(args))])
		}
	}
}

func (c *conn) describeServer(w resp.Writer) {
	w.Map(7)
	w.Bulk("server")
	w.Bulk("redis")
	w.Bulk("version")
	w.Bulk(config.RedisVersion)
	w.Bulk("proto")
	w.Int(int64(w.Protocol()))
	w.Bulk("id")
	w.Int(c.id)
	w.Bulk("mode")
	w.Bulk(status.Mode(c.srv.config.Load()))
	w.Bulk("role")
	if c.srv.config.Load().ReplicaOf != "" || isClosed(c.srv.loaded) && c.srv.replication.IsReplica() {
		w.Bulk("replica")
	} else {
		w.Bulk("master")
	}
	w.Bulk("modules")
	w.Array(0)
}

var errClientName = errors.New("ERR Client names cannot contain spaces, newlines or special characters.")

func (c *conn) quit(call *command.Call) error {
	c.quitting = true
	return call.OK()
}

func (c *conn) reset(call *command.Call) error {
	c.forget()
	c.TakePushes()
	c.setProtocol(2)
	c.resetLogin()
	c.session.DB = 0
	c.session.Route = command.Route{}
	c.name = ""
	c.noEvict = false
	c.replyMode, c.muted = repliesOn, false
	call.Reply.Status("RESET")
	return nil
}

func selectDB(call *command.Call) error {
	index, err := call.ParseDB(call.Args[1])
	if err != nil {
		return err
	}
	if index != 0 && call.Config.ClusterEnabled {
		return errors.New("ERR SELECT is not allowed in cluster mode")
	}
	call.Session.DB = index
	return call.OK()
}

func ping(call *command.Call) error {
	switch {
	case len(call.Args) > 2:
		return call.Command.ArityError()
	case call.Source != command.FromScript && connOf(call).onlyListens():
		return call.Strings([]string{"pong", strings.Join(call.Args[1:], "")})
	case len(call.Args) == 2:
		return echo(call)
	}
	call.Reply.Status("PONG")
	return nil
}

func echo(call *command.Call) error { return call.Bulk(call.Args[1]) }
