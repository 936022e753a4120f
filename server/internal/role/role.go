// Package role has the commands that show and change whether a server is a primary or a replica.
package role

import (
	"errors"
	"math"
	"net"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/txn/command"
)

// A Host is the server whose role it is.
type Host interface {
	Settings() *config.Config
	Replication() *replication.Node
	// Watched returns the primaries that it watches as a sentinel.
	Watched() []cluster.Watched
	// RefuseRoleChange returns an error if a Sentinel group gives the role, or inCluster if a cluster does.
	RefuseRoleChange(inCluster string) error
	// NotePrimary sets replicaof, for CONFIG GET and CONFIG REWRITE.
	NotePrimary(address string)
}

type roles struct{ Host }

// Commands returns REPLICAOF, FAILOVER and ROLE.
func Commands(host Host) []*command.Command {
	const changesRole = command.Admin | command.NoScript | command.Stale | command.AllKeys | command.Irreversible
	r := roles{host}
	return []*command.Command{
		{
			Name: "replicaof", Arity: 3, Flags: changesRole, Run: r.replicaOf,
			Syntax: "host port | NO ONE", Summary: "Makes the server a replica, or a primary that keeps its data.",
		},
		{
			Name: "slaveof", Arity: 3, Flags: changesRole, Run: r.replicaOf,
			Syntax: "host port | NO ONE", Summary: "Does the same as REPLICAOF.",
		},
		{
			Name: "failover", Arity: -1, Flags: changesRole, Run: r.failover,
			Syntax: "[TO host port [FORCE]] [TIMEOUT milliseconds] [ABORT]", Summary: "Trades places with a replica, and loses no write.",
		},
		{
			Name: "role", Arity: 1, Flags: command.Always | command.NoScript | command.Fast | command.OnSentinel, Run: r.role,
			Categories: command.CatAdmin | command.CatDangerous,
			Summary:    "Describes the server's part in replication.",
		},
	}
}

func (r roles) replicaOf(call *command.Call) error {
	if err := r.RefuseRoleChange("ERR REPLICAOF not allowed in cluster mode."); err != nil {
		return err
	}
	if r.Replication().FailingOver() {
		return errors.New("ERR REPLICAOF not allowed while failing over.")
	}
	address := ""
	if host, port := call.Args[1], call.Args[2]; command.Keyword(host) != "NO" || command.Keyword(port) != "ONE" {
		if _, err := command.ParseIntIn(port, 0, math.MaxUint16); err != nil {
			return errors.New("ERR Invalid master port")
		}
		if host == "" || !command.IsPlainWord(host) {
			return errors.New("ERR Invalid master host")
		}
		// The setting tells of an earlier REPLICAOF in the same transaction.
		if address = net.JoinHostPort(host, port); r.Replication().Follows(address) && r.Settings().ReplicaOf == address {
			call.Reply.Status("OK Already connected to specified master")
			return nil
		}
	}
	// The setting changes now, since Sentinel sends CONFIG REWRITE in the same
	// transaction. The role changes once the transaction's writes are in the stream.
	r.NotePrimary(address)
	call.Tx.OnCommit(func(store.Seq) { r.Replication().SetPrimary(call.Tx, address) })
	return call.OK()
}

func (r roles) failover(call *command.Call) (err error) {
	if err := r.RefuseRoleChange("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."); err != nil {
		return err
	}
	args := call.Args[1:]
	if len(args) == 1 && command.Keyword(args[0]) == "ABORT" {
		err = r.Replication().AbortFailover(call.Tx)
	} else if h, parseErr := parseFailover(call, args); parseErr != nil {
		return parseErr
	} else {
		err = r.Replication().StartFailover(h)
	}
	if err != nil {
		return err
	}
	return call.OK()
}

func parseFailover(call *command.Call, args []string) (h replication.FailoverOptions, err error) {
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

func (r roles) role(call *command.Call) error {
	status, w := r.Replication().Status(), call.Reply
	if call.Config.Sentinel.Only {
		var names []string
		for _, watched := range r.Watched() {
			names = append(names, watched.Name)
		}
		w.Array(2)
		w.Bulk("sentinel")
		return call.Strings(names)
	}
	if p := status.Primary; p != nil {
		host, port := p.HostPort()
		w.Array(5)
		w.Bulk("slave")
		w.Bulk(host)
		w.Int(int64(port))
		w.Bulk(p.State)
		if p.State != "connected" {
			status.Offset = -1
		}
		w.Int(status.Offset)
		return nil
	}
	online := slices.DeleteFunc(status.Replicas, func(replica replication.ReplicaStatus) bool { return replica.State != "online" })
	w.Array(3)
	w.Bulk("master")
	w.Int(status.Offset)
	w.Array(len(online))
	for _, replica := range online {
		command.WriteStrings(w, []string{replica.IP, strconv.Itoa(replica.Port), strconv.FormatInt(replica.Offset, 10)})
	}
	return nil
}
