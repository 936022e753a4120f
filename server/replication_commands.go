package server

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/server/internal/role"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) replicationFamily() command.Family {
	const syncs = command.Admin | command.NoScript | command.NoMulti | command.Control
	return command.Family{Name: "replication", Commands: append(role.Commands(host{s}), []*command.Command{
		{
			Name: "wait", Arity: 3, Flags: command.NoScript, Categories: command.CatConnection, Run: command.On((*conn).wait),
			Syntax: "replicas milliseconds", Summary: "Waits until so many replicas have the writes so far.",
		},
		{
			Name: "waitaof", Arity: 4, Flags: command.NoScript, Categories: command.CatConnection, Run: command.On((*conn).waitAOF),
			Syntax:  "local replicas milliseconds",
			Summary: "Waits until the writes so far are on disk, here and on so many replicas. From Redis 7.2.",
		},
		{
			Name: "replconf", Arity: -1, Flags: command.Administers | command.AllowBusy | command.Irreversible, Run: command.On((*conn).replConf),
			Syntax: "[option value ...]", Summary: "Lets a replica introduce itself.",
		},
		{
			Name: "psync", Arity: -3, Flags: syncs, Run: command.On((*conn).sync),
			Syntax: "id offset [FAILOVER]", Summary: "Asks for the replication stream from an offset, or else after a snapshot.",
		},
		{
			Name: "sync", Arity: 1, Flags: syncs, Run: command.On((*conn).sync),
			Summary: "Asks for a snapshot, and the replication stream after it.",
		},
	}...)}
}

func (c *conn) replConf(call *command.Call) (err error) {
	if len(call.Args)%2 == 0 {
		return command.ErrSyntax
	}
	for pair := range slices.Chunk(call.Args[1:], 2) {
		value := pair[1]
		switch command.Keyword(pair[0]) {
		case "LISTENING-PORT":
			if c.peer.Port, err = command.ParseIntIn(value, 0, math.MaxUint16); err != nil {
				return err
			}
		case "IP-ADDRESS":
			if !command.IsPlainWord(value) || len(value) > 255 || strings.ContainsAny(value, ",=") {
				return errors.New("ERR REPLCONF ip-address is not an address")
			}
			c.peer.IP = value
		case "CAPA":
			c.peer.CapaEOF = c.peer.CapaEOF || command.Keyword(value) == "EOF"
			c.peer.CapaPSync2 = c.peer.CapaPSync2 || command.Keyword(value) == "PSYNC2"
		case replication.MemberOption:
			if err := c.srv.cluster.CheckReplica(value, c.handshake.member); err != nil {
				return err
			}
			c.peer.Member = value
		case replication.StreamOption:
			c.peer.Stream = value
		case "RDB-ONLY":
			c.peer.RDBOnly = value == "1"
		case "ACK", "GETACK":
			c.muted = true // these are never answered
		case replication.Greeting:
			c.peer.Dialect = value
			call.Reply.Status(c.srv.replication.GreetingReply())
			return nil
		default:
			return fmt.Errorf("ERR Unrecognized REPLCONF option: %s", command.Excerpt(pair[0]))
		}
	}
	return call.OK()
}

// sync hands the socket over to replication. The conn stays in the list of
// clients, but runs no more requests.
func (c *conn) sync(call *command.Call) (err error) {
	s := c.srv
	var req replication.Request
	if len(call.Args) > 1 {
		req = replication.Request{PSync: true, ID: call.Args[1]}
		if req.Offset, err = command.ParseInt(call.Args[2]); err != nil {
			return err
		}
	}
	if len(call.Args) > 3 && command.Keyword(call.Args[3]) == "FAILOVER" {
		if err := (host{s}).RefuseRoleChange("ERR PSYNC FAILOVER not allowed in cluster mode."); err != nil {
			return err
		}
		if err := s.replication.TakeOver(req.ID); err != nil {
			return err
		}
	}
	if c.peer.IP == "" {
		c.peer.IP, _, _ = net.SplitHostPort(c.nc.RemoteAddr().String()) // it stays empty for a Unix socket
	}
	c.forget()
	c.flush()
	c.out.Wait()
	c.replyStart = 0
	c.PublishStatus()
	c.role.Store(int32(replicaConn))
	if !c.stopDraining() {
		err = errors.New("ERR The server is shutting down")
	} else {
		err = s.replication.Serve(netio.NewStreamConn(c.nc), c.peer, req, func() { s.clients.remove(c) })
	}
	if err != nil {
		c.role.Store(int32(clientConn))
		c.followDraining()
		return err
	}
	c.quitting = true
	return nil
}
