package server

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"net"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/txn"
)

// roleState is what a server remembers of the roles that it has had.
type roleState struct {
	leading atomic.Bool // it has taken up the role of primary
	placed  atomic.Bool // it has had its first role
}

// These methods make a host a replication.Host, and a role.Host.

func (h host) Replication() *replication.Node { return h.replication }
func (h host) HoldWrites(held bool)           { h.pauses.HoldWrites(held) }
func (h host) HasKeys() bool                  { return h.data.Totals().Keys > 0 }

func (h host) NotePrimary(address string) {
	h.config.Record(func(cfg *config.Config) { cfg.ReplicaOf = address })
}

func (h host) RefuseRoleChange(inCluster string) error {
	switch {
	case h.config.Load().ClusterEnabled:
		return errors.New(inCluster)
	case h.inGroup():
		return errors.New("ERR This server has its role from a Sentinel group. Use SENTINEL FAILOVER.")
	}
	return nil
}

// nodeTLS reports whether this server reaches others with TLS.
func nodeTLS(cfg *config.Config) bool {
	return cfg.TLSReplication || cfg.ClusterEnabled && cfg.TLSCluster
}

func (h host) Port(ctx context.Context) (int, error) {
	select {
	case <-h.network.serving:
		// A replica is told from a mere observer by having a port.
		cfg := h.config.Load()
		return cmp.Or(h.portFor(nodeTLS(cfg)), cfg.Port, 1), nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

func (h host) Dial(ctx context.Context, address string) (net.Conn, error) {
	nc, err := h.network.transport.Dial(ctx, address, nodeTLS(h.config.Load()))
	if err != nil {
		return nil, err
	}
	return netio.NewStreamConn(nc), nil
}

func (h host) Capture(frozen func()) (replication.Snapshot, error) {
	snapshot, err := h.data.Capture(frozen)
	if err != nil {
		return nil, err
	}
	return snapshot, nil
}

func (h host) Stage(r *bufio.Reader, progress func(keys, bytes int64)) (*replication.Staged, error) {
	data := h.data
	data.KeepExpired = true
	staged, err := data.Stage(r, progress)
	if err != nil {
		return nil, err
	}
	install := func(tx *txn.Tx) error {
		tx.OnCommit(func(store.Seq) { h.replicaExpiry.Forget() })
		return staged.Install(tx)
	}
	return &replication.Staged{Keys: staged.Keys, Aux: staged.Aux, Install: install, Discard: staged.Discard}, nil
}

func (h host) RoleChanged(tx *txn.Tx) {
	replica := h.replication.IsReplica()
	primary := h.replication.Primary()
	clustered := h.config.Load().ClusterEnabled
	if !clustered {
		h.NotePrimary(primary)
	}
	h.updateExpiry()
	h.data.Scripts.SetReplica(tx, replica)
	wasLeading := h.role.leading.Swap(!replica)
	// A member stands by as it starts, which is too early to know whose plugins count.
	if (!replica || primary != "") && !h.role.placed.Swap(true) && !replica {
		h.data.Scripts.RestorePluginFiles(tx)
	}
	if !replica {
		h.replicaExpiry.Forget()
		if !wasLeading {
			tx.BeginEpoch()
		}
		return
	}
	for _, c := range h.clients.all() {
		if clustered {
			c.unblock(errReadmit) // it is routed anew
		} else {
			c.unblock(errDemoted)
		}
	}
}

func (h host) Follow(nc net.Conn, tx *txn.Tx) replication.Follower {
	if stream, ok := nc.(*netio.StreamConn); ok {
		nc = stream.Conn
	}
	c := newConn(h.Server, nc)
	c.tx, tx.Owner = tx, c
	c.role.Store(int32(primaryConn))
	h.clients.add(c)
	return &follower{conn: c}
}
