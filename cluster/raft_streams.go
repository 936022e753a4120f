package cluster

import (
	"context"
	"net"
	"os"
	"time"

	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// streams is Raft's network. A node's address there is its id, so it may move.
type streams struct {
	g        *group
	accepted chan net.Conn
}

func (s *streams) accept(nc net.Conn) {
	select {
	case s.accepted <- nc:
	case <-s.g.ctx.Done():
	}
}

func (s *streams) Accept() (net.Conn, error) {
	select {
	case nc := <-s.accepted:
		return nc, nil
	case <-s.g.ctx.Done():
		return nil, os.ErrClosed
	}
}

// Dial does not give up while the node leads the other. After a run of failures Raft would
// send nothing for up to ten seconds, so a voter that had come back could not yet be counted on.
func (s *streams) Dial(id raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	g := s.g
	select {
	case <-g.unique:
	case <-g.ctx.Done():
		return nil, os.ErrClosed
	}
	for term := g.raft.CurrentTerm(); ; {
		ctx, cancel := context.WithTimeout(g.ctx, timeout)
		nc, err := g.dial(ctx, raftLink, string(id))
		cancel()
		if err == nil || !g.raft.leads(term, raft.ServerID(id)) || !wakeup.Sleep(g.ctx, g.n.fraction(16, time.Second/4), nil) {
			return nc, err
		}
	}
}

// Close has nothing to do, since the group's end closes all.
func (*streams) Close() error     { return nil }
func (s *streams) Addr() net.Addr { return &net.UnixAddr{Name: s.g.self} }
