package server

import (
	"context"
	"net"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/tracking"
	"github.com/moonsett/moonsett/txn/command"
)

// A host is a Server as its features see it. Each of them declares the few methods that it
// needs, and says what they do. Those for replication and the cluster are in their own files.
type host struct{ *Server }

func (h host) Settings() *config.Config          { return h.config.Load() }
func (h host) Go(work func()) bool               { return h.workers.Start(work) }
func (h host) Draining() context.Context         { return h.draining }
func (h host) Aborting() context.Context         { return h.aborting }
func (h host) IsReplica() bool                   { return h.replication.IsReplica() }
func (h host) KeysAreFrozen() bool               { return h.pauses.FreezesKeys() || h.replication.IsReplica() }
func (h host) ClientMemory() int64               { return connOverhead * int64(h.clients.len()) }
func (h host) CheckTLS(cfg *config.Config) error { return h.network.transport.CheckTLS(cfg) }
func (h host) WaitSafe(seq store.Seq) error      { return h.data.Txns.WaitSafe(seq) }

func (h host) UserIsAsDeclared(line config.UserLine) bool { return h.access.IsAsDeclared(line) }

func (h host) Reconfigure(old, cfg *config.Config) {
	h.access.Reconfigure(old, cfg)
	h.applySettings(cfg)
}

func (h host) ResetStats() {
	h.counters.Reset(h.data.Keyspace)
	h.memory.ResetPeak()
	h.replication.ResetStats()
}

// Lookup gives a Go plugin the commands that it was written for, renamed or not.
func (h host) Lookup(args []string) (*command.Command, error) { return h.commands.LookupOriginal(args) }

func (h host) DialTarget(ctx context.Context, address string) (net.Conn, error) {
	return h.network.transport.Dial(ctx, address, h.config.Load().TLSCluster)
}

func (h host) findClient(id int64) tracking.Client {
	if c := h.clients.find(id); c != nil {
		return c
	}
	return nil
}
