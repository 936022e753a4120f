package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// The flags of the subcommands of CLIENT.
const (
	showsClient  = command.Always | command.NoScript
	setsClient   = showsClient | command.Irreversible
	adminsClient = setsClient | command.Admin
)

func (s *Server) clientCommand() *command.Command {
	return &command.Command{
		Name: "client", Arity: -2, Flags: command.OnSentinel | command.KeepsCaching, Summary: "Describes and manages connections.",
		Subcommands: slices.Concat([]*command.Command{
			{
				Name: "id", Arity: 2, Flags: showsClient | command.NeedsNoData,
				Run:     command.On(func(c *conn, call *command.Call) error { return call.Int(int(c.id)) }),
				Summary: "Returns the connection's number.",
			},
			{
				Name: "getname", Arity: 2, Flags: showsClient, Run: command.On((*conn).clientGetName),
				Summary: "Returns the connection's name.",
			},
			{
				Name: "setname", Arity: 3, Flags: setsClient | command.NeedsNoData, Run: command.On((*conn).clientSetName),
				Syntax: "name", Summary: "Names the connection.",
			},
			{
				Name: "setinfo", Arity: 4, Flags: setsClient | command.NeedsNoData, Run: command.On((*conn).clientSetInfo),
				Syntax: "LIB-NAME | LIB-VER value", Summary: "Names the client's library. From Redis 7.2.",
			},
			{
				Name: "info", Arity: 2, Flags: showsClient,
				Run:     command.On(func(c *conn, call *command.Call) error { return c.listClients(call, []*conn{c}) }),
				Summary: "Describes the connection.",
			},
			{
				Name: "list", Arity: -2, Flags: showsClient | command.Admin, Run: command.On((*conn).clientList),
				Syntax: "[TYPE NORMAL | MASTER | REPLICA | PUBSUB] [ID id ...]", Summary: "Describes connections.",
			},
			{
				Name: "kill", Arity: -3, Flags: adminsClient, Run: command.On((*conn).clientKill),
				Syntax:  "address | [ID id] [TYPE type] [USER user] [ADDR address] [LADDR address] [SKIPME YES | NO]",
				Summary: "Closes connections.",
			},
			{
				Name: "unblock", Arity: -3, Flags: adminsClient, Run: s.clientUnblock,
				Syntax: "id [TIMEOUT | ERROR]", Summary: "Ends another client's wait.",
			},
		}, s.pauses.Commands(), []*command.Command{
			{
				Name: "reply", Arity: 3, Flags: setsClient, Run: command.On((*conn).clientReply),
				Syntax: "ON | OFF | SKIP", Summary: "Turns replies on or off, or drops the next one.",
			},
			{
				Name: "no-evict", Arity: 3, Flags: adminsClient, Run: command.On((*conn).clientNoEvict),
				Syntax: "ON | OFF", Summary: "Exempts the connection from maxmemory-clients.",
			},
		}, s.tracker.Commands()),
	}
}

func (c *conn) clientGetName(call *command.Call) error {
	if c.name == "" {
		return call.Null()
	}
	return call.Bulk(c.name)
}

func (c *conn) clientSetName(call *command.Call) error {
	if !command.IsPlainWord(call.Args[2]) {
		return errClientName
	}
	c.name = call.Args[2]
	return call.OK()
}

func (c *conn) clientSetInfo(call *command.Call) error {
	attribute := command.Excerpt(call.Args[2])
	field := map[string]*string{"LIB-NAME": &c.libName, "LIB-VER": &c.libVersion}[command.Keyword(attribute)]
	if field == nil {
		return fmt.Errorf("ERR Unrecognized option '%s'", attribute)
	}
	if !command.IsPlainWord(call.Args[3]) {
		return fmt.Errorf("ERR %s cannot contain spaces, newlines or special characters.", attribute)
	}
	*field = call.Args[3]
	return call.OK()
}

func (c *conn) clientNoEvict(call *command.Call) error {
	setting := command.Keyword(call.Args[2])
	if setting != "ON" && setting != "OFF" {
		return command.ErrSyntax
	}
	c.noEvict = setting == "ON"
	return call.OK()
}

// A replyMode says what becomes of the replies to come.
type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	skipOneReply
)

func (c *conn) clientReply(call *command.Call) error {
	switch command.Keyword(call.Args[2]) {
	case "ON":
		c.replyMode, c.muted = repliesOn, false
	case "OFF":
		c.replyMode, c.muted = repliesOff, true
	case "SKIP":
		c.muted = true
		if c.replyMode != repliesOff {
			c.replyMode = skipOneReply
		}
	default:
		return command.ErrSyntax
	}
	return call.OK()
}

func parseClientClass(arg string) (string, error) {
	switch class := strings.ToLower(command.Keyword(arg)); class {
	case "normal", "pubsub", "master", "replica":
		return class, nil
	case "slave":
		return "replica", nil
	}
	return "", fmt.Errorf("ERR Unknown client type '%s'", command.Excerpt(arg))
}

func (c *conn) clientList(call *command.Call) error {
	args := call.Args[2:]
	switch {
	case len(args) == 0:
		return c.listClients(call, c.srv.clients.all())
	case len(args) == 2 && command.Keyword(args[0]) == "TYPE":
		class, err := parseClientClass(args[1])
		if err != nil {
			return err
		}
		return c.listClients(call, slices.DeleteFunc(c.srv.clients.all(), func(other *conn) bool { return other.class() != class }))
	case len(args) < 2 || command.Keyword(args[0]) != "ID":
		return command.ErrSyntax
	}
	var found []*conn
	for _, arg := range args[1:] {
		id, err := command.ParseInt(arg)
		if err != nil {
			return errors.New("ERR Invalid client ID")
		}
		if other := c.srv.clients.find(id); other != nil {
			found = append(found, other)
		}
	}
	return c.listClients(call, found)
}

func (c *conn) listClients(call *command.Call, clients []*conn) error {
	c.PublishStatus()
	var text strings.Builder
	for _, client := range clients {
		text.WriteString(client.listEntry() + "\n")
	}
	call.Reply.Verbatim("txt", text.String())
	return nil
}

// A killFilter is the arguments of CLIENT KILL.
type killFilter struct {
	tests  []func(*conn) bool
	skipMe bool
}

func (f killFilter) matches(c *conn) bool {
	return !slices.ContainsFunc(f.tests, func(test func(*conn) bool) bool { return !test(c) })
}

func (s *Server) parseKillFilter(args []string) (f killFilter, err error) {
	f.skipMe = true
	for pair := range slices.Chunk(args, 2) {
		if len(pair) < 2 {
			return f, command.ErrSyntax
		}
		value := pair[1]
		switch command.Keyword(pair[0]) {
		case "ID":
			id, err := command.ParseInt(value)
			if err != nil || id < 1 {
				return f, errors.New("ERR client-id should be greater than 0")
			}
			f.tests = append(f.tests, func(c *conn) bool { return c.id == id })
		case "TYPE":
			class, err := parseClientClass(value)
			if err != nil {
				return f, err
			}
			f.tests = append(f.tests, func(c *conn) bool { return c.class() == class })
		case "ADDR":
			f.tests = append(f.tests, func(c *conn) bool { return c.Address() == value })
		case "LADDR":
			f.tests = append(f.tests, func(c *conn) bool { return c.localAddress() == value })
		case "USER":
			if !s.access.HasUser(value) {
				return f, fmt.Errorf("ERR No such user '%s'", command.Excerpt(value))
			}
			f.tests = append(f.tests, func(c *conn) bool { return c.publishedStatus().user == value })
		case "SKIPME":
			answer := command.Keyword(value)
			if f.skipMe = answer == "YES"; !f.skipMe && answer != "NO" {
				return f, command.ErrSyntax
			}
		default:
			return f, command.ErrSyntax
		}
	}
	return f, nil
}

func (c *conn) clientKill(call *command.Call) error {
	args := call.Args[2:]
	byAddress := len(args) == 1
	if byAddress {
		args = []string{"ADDR", args[0], "SKIPME", "NO"}
	}
	filter, err := c.srv.parseKillFilter(args)
	if err != nil {
		return err
	}
	call.Tx.Alter(txn.Admission)
	c.PublishStatus()
	killed := 0
	for _, other := range c.srv.clients.all() {
		if (other != c || !filter.skipMe) && filter.matches(other) {
			c.disconnect(other)
			killed++
		}
	}
	c.answerAfter(func(r *irreversible) bool { return r.client.killed.Load() && filter.matches(r.client) })
	switch {
	case !byAddress:
		return call.Int(killed)
	case killed == 0:
		return errors.New("ERR No such client")
	}
	return call.OK()
}

// disconnect closes another connection at once, or this one after its reply.
func (c *conn) disconnect(other *conn) {
	if other == c {
		c.quitting = true
	} else {
		other.kill()
		other.pubsub.StopDeliveries()
	}
}

func (s *Server) clientUnblock(call *command.Call) error {
	if len(call.Args) > 4 {
		return call.SubcommandError()
	}
	var why error
	if len(call.Args) == 4 {
		switch command.Keyword(call.Args[3]) {
		case "TIMEOUT":
		case "ERROR":
			why = errors.New("UNBLOCKED client unblocked via CLIENT UNBLOCK")
		default:
			return errors.New("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
		}
	}
	id, err := command.ParseInt(call.Args[2])
	if err != nil {
		return err
	}
	other := s.clients.find(id)
	return call.Flag(other != nil && other.unblock(why))
}
