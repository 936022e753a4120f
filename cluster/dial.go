package cluster

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// headStart is how long one of a member's addresses is tried alone, before the next is too.
const headStart = 30 * time.Millisecond

// dial connects to a member, at whichever of its addresses it first proves to be. A handshake
// that has begun may outlast ctx.
func (g *group) dial(ctx context.Context, kind, id string) (net.Conn, error) {
	type outcome struct {
		conn *memberConn
		err  error
	}
	addresses := g.addressesOf(id)
	if len(addresses) == 0 {
		return nil, topology.UnknownNode(id)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, decided := make(chan outcome), make(chan struct{})
	defer close(decided)
	try := func(address string) {
		longer, cancel := rpc.WithGrace(g.ctx, ctx)
		defer cancel()
		conn, err := g.dialAt(ctx, longer, kind, id, address)
		select {
		case outcomes <- outcome{conn, err}:
		case <-decided:
			if err == nil {
				conn.drop()
			}
		}
	}
	var failure error
	for pending := 0; pending > 0 || len(addresses) > 0; {
		var next <-chan time.Time
		if len(addresses) > 0 {
			go try(addresses[0])
			pending++
			addresses, next = addresses[1:], time.After(headStart)
		}
		select {
		case <-next:
		case o := <-outcomes:
			if o.err == nil {
				return o.conn, nil
			}
			pending--
			failure = cmp.Or(failure, o.err)
		}
	}
	return nil, failure
}

// dialAt connects to a member at one address. If id is "", any member will do.
func (g *group) dialAt(dialing, opening context.Context, kind, id, address string) (*memberConn, error) {
	c, began := &memberConn{outgoing: true}, time.Now()
	nc, err := g.n.connect(dialing, opening, address, func(s *rpc.Session) error {
		err := g.authenticate(s, kind, id, c)
		if t := g.view().Topology; errors.Is(err, errNoHandshake) && takesTokens(t) && id != "" {
			c.node, c.valid = id, takesTokens
			if t.Sentinel {
				return s.Upgrade(rpc.Credentials{}, "GROUPLINK", kind, token(t, kind, id))
			}
			return s.Upgrade(g.n.ownCredentials(), "LINK", kind, token(t, kind, id))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	c.Conn = nc
	g.noteContact(c.node, c.boot, address, began)
	return g.track(c), nil
}

var (
	errNoHandshake = errors.New("it is not Moonsett, or an older release")
	errOtherMember = errors.New("another member has that address")
)

// authenticate makes the caller's side of a handshake, and records in c who has answered.
func (g *group) authenticate(s *rpc.Session, kind, id string, c *memberConn) error {
	h := g.newHandshake(true, id)
	reply, err := handshakeStep(s, "MOONSETT", "CHALLENGE", h.ours)
	switch {
	case err != nil:
		return err
	case h.readChallenge(reply) != nil:
		return errNotMember
	case id != "" && h.peer.Node != id:
		return errOtherMember
	}
	if reply, err = handshakeStep(s, "MOONSETT", "PROVE", h.prove(claim{Kind: kind})); err != nil {
		return err
	}
	theirs, valid, err := h.verify(g.view().Topology, reply)
	switch {
	case err != nil:
		return errNotMember
	case theirs.Forgotten:
		g.markForgotten(theirs.Version)
		return errForgotten
	case theirs.Original != "":
		g.n.stopAsDuplicate(theirs.Original)
		return errNotMember
	}
	c.node = h.peer.Node
	c.boot = theirs.Boot
	c.valid = valid
	return nil
}

// proveReplica authenticates this node to its primary on nc, as a member. It reports false if the
// primary is of an older release, which wants a password instead.
func (n *Node) proveReplica(ctx context.Context, nc net.Conn, primary string) (proved bool, err error) {
	g := n.group.Load()
	if g == nil {
		return false, errNoLeader
	}
	err = rpc.WithContext(ctx, nc, func() error { return g.authenticate(rpc.NewSession(nc), replicaLink, primary, new(memberConn)) })
	if errors.Is(err, errNoHandshake) && takesTokens(g.view().Topology) {
		return false, nil
	}
	return err == nil, err
}

// token returns what older releases send in place of a handshake. It never changes, so it can be replayed.
func token(t *topology.Topology, kind, node string) string {
	message := []byte(kind + node)
	if kind == raftLink {
		message = fmt.Append(message, t.Generation)
	}
	return hex.EncodeToString(sign(t.Key, message))
}

func (n *Node) ownCredentials() rpc.Credentials {
	cfg := n.host.Settings()
	if cfg.MasterAuth == "" {
		return rpc.Credentials{Password: cfg.RequirePass}
	}
	return rpc.Credentials{User: cfg.MasterUser, Password: cfg.MasterAuth}
}

func (n *Node) dialGuest(ctx context.Context, address string, as rpc.Credentials) (*rpc.Conn, error) {
	nc, err := n.connect(ctx, ctx, address, func(s *rpc.Session) error { return s.Upgrade(as, "LINK", guestLink) })
	if err != nil {
		return nil, err
	}
	return rpc.NewConn(nc), nil
}

// connect dials a node, and has open make the connection a link. dialing bounds the first step, and
// opening the second.
func (n *Node) connect(dialing, opening context.Context, address string, open func(*rpc.Session) error) (net.Conn, error) {
	nc, err := n.host.Dial(dialing, address)
	if err != nil {
		return nil, err
	}
	n.local.learnFrom(nc)
	if err := rpc.WithContext(opening, nc, func() error { return open(rpc.NewSession(nc)) }); err != nil {
		nc.Close()
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return n.links.Add(nc), nil
}

// handshakeStep sends one command of a handshake, and returns the text of its reply.
func handshakeStep(s *rpc.Session, args ...string) (string, error) {
	line, err := s.Do(args...)
	switch text, ok := strings.CutPrefix(line, "+"); {
	case ok || err != nil:
		return text, err
	case strings.HasPrefix(line, "-ERR unknown "):
		return "", errNoHandshake
	case line == "-"+errNotMember.Error():
		return "", errNotMember
	}
	return "", fmt.Errorf("it answers %.200q", line)
}
