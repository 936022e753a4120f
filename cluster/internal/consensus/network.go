package consensus

import (
	"context"
	"net"
	"os"
	"time"

	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// A network is the raft.StreamLayer. A node's address in it is its id, so the node may move.
type network struct {
	ctx      context.Context
	cfg      Config
	node     *Node
	accepted chan net.Conn
}

// Accept gives Raft a connection that another member has dialled.
func (r *Node) Accept(nc net.Conn) {
	select {
	case r.network.accepted <- nc:
	case <-r.ended:
	}
}

func (s *network) Accept() (net.Conn, error) {
	select {
	case nc := <-s.accepted:
		return nc, nil
	case <-s.ctx.Done():
		return nil, os.ErrClosed
	}
}

// Dial does not give up while the node leads the other. After a run of failures Raft would
// send nothing for up to ten seconds, so a voter that had come back could not yet be counted on.
func (s *network) Dial(id raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	select {
	case <-s.cfg.MayDial:
	case <-s.ctx.Done():
		return nil, os.ErrClosed
	}
	for term := s.node.CurrentTerm(); ; {
		ctx, cancel := context.WithTimeout(s.ctx, timeout)
		nc, err := s.cfg.Dial(ctx, string(id))
		cancel()
		if err == nil || !s.node.replicatesTo(term, raft.ServerID(id)) || !wakeup.Sleep(s.ctx, s.cfg.RedialDelay(), nil) {
			return nc, err
		}
	}
}

// Close has nothing to do, since Accept ends with ctx, and the connections are closed by the Node's user.
func (*network) Close() error     { return nil }
func (s *network) Addr() net.Addr { return &net.UnixAddr{Name: s.cfg.Self} }
