package server

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) replicationFamily() command.Family {
	const (
		changesRole = command.Admin | command.NoScript | command.Stale | command.AllKeys | command.Irreversible
		syncs       = command.Admin | command.NoScript | command.NoMulti | command.Control
	)
	return command.Family{Name: "replication", Commands: []*command.Command{
		{
			Name: "replicaof", Arity: 3, Flags: changesRole, Run: s.replicaOf,
			Syntax: "host port | NO ONE", Summary: "Makes the server a replica, or a primary that keeps its data.",
		},
		{
			Name: "slaveof", Arity: 3, Flags: changesRole, Run: s.replicaOf,
			Syntax: "host port | NO ONE", Summary: "Does the same as REPLICAOF.",
		},
		{
			Name: "failover", Arity: -1, Flags: changesRole, Run: s.failover,
			Syntax: "[TO host port [FORCE]] [TIMEOUT milliseconds] [ABORT]", Summary: "Trades places with a replica, and loses no write.",
		},
		{
			Name: "role", Arity: 1, Flags: always | command.NoScript | command.Fast, Run: s.role,
			Categories: command.CatAdmin | command.CatDangerous,
			Summary:    "Describes the server's part in replication.",
		},
		{
			Name: "wait", Arity: 3, Flags: command.NoScript, Categories: command.CatConnection, Run: onConn((*conn).wait),
			Syntax: "replicas milliseconds", Summary: "Waits until so many replicas have the writes so far.",
		},
		{
			Name: "waitaof", Arity: 4, Flags: command.NoScript, Categories: command.CatConnection, Run: onConn((*conn).waitAOF),
			Syntax:  "local replicas milliseconds",
			Summary: "Waits until the writes so far are on disk, here and on so many replicas. From Redis 7.2.",
		},
		{
			Name: "replconf", Arity: -1, Flags: admin | command.AllowBusy | command.Irreversible, Run: onConn((*conn).replConf),
			Syntax: "[option value ...]", Summary: "Lets a replica introduce itself.",
		},
		{
			Name: "psync", Arity: -3, Flags: syncs, Run: onConn((*conn).sync),
			Syntax: "id offset [FAILOVER]", Summary: "Asks for the replication stream from an offset, or else after a snapshot.",
		},
		{
			Name: "sync", Arity: 1, Flags: syncs, Run: onConn((*conn).sync),
			Summary: "Asks for a snapshot, and the replication stream after it.",
		},
	}}
}

var (
	errReadOnly   = errors.New("READONLY You can't write against a read only replica.")
	errNoReplicas = errors.New("NOREPLICAS Not enough good replicas to write.")
	errStale      = errors.New("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")
	errDemoted    = errors.New("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)")
)

func (s *Server) isReadOnly() bool {
	return s.replication.IsReplica() && s.config.Load().ReplicaReadOnly
}

// admitRole refuses what the server's part in replication rules out.
func (s *Server) admitRole(c *conn, call *command.Call) error {
	cfg := call.Config
	if !s.replication.IsReplica() {
		// A transaction or script that has begun to write is let finish.
		mayRefuse := (cfg.MinReplicasToWrite > 0 || cfg.SyncAck()) && call.Source != command.FromMulti && !call.Begun
		if mayRefuse && c.flagsOf(call)&command.Write != 0 {
			return s.checkReplicas(cfg)
		}
		if mayRefuse && cfg.SyncAck() && !s.inGroup() && c.flagsOf(call)&(command.ReadOnly|command.MayReplicate) != 0 && s.dataTotals().Keys == 0 {
			return s.group.MayBeLostPrimary()
		}
		return nil
	}
	switch flags := c.flagsOf(call); {
	case flags&command.Write != 0 && cfg.ReplicaReadOnly:
		return errReadOnly
	case cfg.ReplicaServeStaleData || flags&command.Stale != 0 || !s.replication.IsStale() || call.Source == command.FromMulti:
		return nil
	case call.Source == command.FromScript:
		return errors.New("ERR Can not execute the command on a stale replica")
	}
	return errStale
}

// checkReplicas returns why a primary has too few replicas to write, if so.
func (s *Server) checkReplicas(cfg *config.Config) error {
	switch {
	case cfg.SyncAck() && !s.inGroup():
		return errors.New("NOREPLICAS replication-ack sync needs a cluster or a Sentinel group, and no sentinel has enrolled this server")
	case cfg.SyncAck() && s.group.KeepingUp() < cfg.MinReplicasToWrite,
		!cfg.SyncAck() && cfg.MinReplicasMaxLag > 0 && s.replication.GoodReplicas(cfg.MinReplicasMaxLag) < cfg.MinReplicasToWrite:
		return errNoReplicas
	}
	return nil
}

// groupRefusal returns the reply to a command that would change a role which a group gives.
func (s *Server) groupRefusal(inCluster string) error {
	switch {
	case s.config.Load().ClusterEnabled:
		return errors.New(inCluster)
	case s.inGroup():
		return errors.New("ERR This server has its role from a Sentinel group. Use SENTINEL FAILOVER.")
	}
	return nil
}

func (s *Server) replicaOf(call *command.Call) error {
	if err := s.groupRefusal("ERR REPLICAOF not allowed in cluster mode."); err != nil {
		return err
	}
	if s.replication.FailingOver() {
		return errors.New("ERR REPLICAOF not allowed while failing over.")
	}
	address := ""
	if host, port := call.Args[1], call.Args[2]; command.Keyword(host) != "NO" || command.Keyword(port) != "ONE" {
		if _, err := command.ParseIntIn(port, 0, math.MaxUint16); err != nil {
			return errors.New("ERR Invalid master port")
		}
		if host == "" || !isPlainWord(host) {
			return errors.New("ERR Invalid master host")
		}
		// The setting tells of an earlier REPLICAOF in the same transaction.
		if address = net.JoinHostPort(host, port); s.replication.Follows(address) && s.config.Load().ReplicaOf == address {
			call.Reply.Status("OK Already connected to specified master")
			return nil
		}
	}
	// The setting changes now, since Sentinel sends CONFIG REWRITE in the same
	// transaction. The role changes once the transaction's writes are in the stream.
	s.notePrimary(address)
	call.Tx.OnCommit(func(store.Seq) { s.replication.SetPrimary(call.Tx, address) })
	return call.OK()
}

func (s *Server) notePrimary(address string) {
	s.configMu.Lock()
	defer s.configMu.Unlock()
	cfg := *s.config.Load()
	cfg.ReplicaOf = address
	s.config.Store(&cfg)
}

func (s *Server) failover(call *command.Call) (err error) {
	if err := s.groupRefusal("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."); err != nil {
		return err
	}
	args := call.Args[1:]
	if len(args) == 1 && command.Keyword(args[0]) == "ABORT" {
		err = s.replication.AbortFailover(call.Tx)
	} else if h, parseErr := parseHandover(call, args); parseErr != nil {
		return parseErr
	} else {
		err = s.replication.StartFailover(h)
	}
	if err != nil {
		return err
	}
	return call.OK()
}

func parseHandover(call *command.Call, args []string) (h replication.Handover, err error) {
	for len(args) > 0 {
		switch option := command.Keyword(args[0]); {
		case option == "TO" && len(args) > 2 && h.To == "":
			if _, err := command.ParseInt(args[2]); err != nil {
				return h, err
			}
			h.To, args = net.JoinHostPort(args[1], args[2]), args[3:]
		case option == "TIMEOUT" && len(args) > 1 && h.Timeout == 0:
			if _, err := command.ParseInt(args[1]); err != nil {
				return h, err
			}
			if h.Timeout, _ = call.ParseMillis(args[1]); h.Timeout == 0 {
				return h, errors.New("ERR FAILOVER timeout must be greater than 0")
			}
			args = args[2:]
		case option == "FORCE" && !h.Force:
			h.Force, args = true, args[1:]
		default:
			return h, command.ErrSyntax
		}
	}
	return h, nil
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
			if !isPlainWord(value) || len(value) > 255 || strings.ContainsAny(value, ",=") {
				return errors.New("ERR REPLCONF ip-address is not an address")
			}
			c.peer.IP = value
		case "CAPA":
			c.peer.Streams = c.peer.Streams || command.Keyword(value) == "EOF"
			c.peer.Renames = c.peer.Renames || command.Keyword(value) == "PSYNC2"
		case replication.MemberOption:
			if err := c.srv.group.CheckReplica(value, c.login.member); err != nil {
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
			call.Reply.Status(c.srv.replication.Introduce())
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
		if err := s.groupRefusal("ERR PSYNC FAILOVER not allowed in cluster mode."); err != nil {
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
	c.out.wait()
	c.replyStart = 0
	c.publishStatus()
	c.role.Store(int32(replicaConn))
	if !c.stopDraining() {
		err = errors.New("ERR The server is shutting down")
	} else {
		err = s.replication.Serve(newStreamConn(c.nc), c.peer, req, func() { s.clients.remove(c) })
	}
	if err != nil {
		c.role.Store(int32(clientConn))
		c.followDraining()
		return err
	}
	c.quitting = true
	return nil
}
