package cluster

import (
	"crypto/hmac"
	"errors"
	"net"
	"strings"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// A Challenge is a handshake that a client has begun. It is good for one proof.
type Challenge struct{ *handshake }

// Challenge answers MOONSETT CHALLENGE.
func (n *Node) Challenge(theirs string) (c *Challenge, reply string, err error) {
	g := n.group.Load()
	if g == nil || g.view().isLone() {
		n.memberCalls.record(theirs)
	}
	if g == nil || !g.view().isMember() {
		return nil, "", errNotMember
	}
	h := g.newHandshake(false, "")
	if err := h.readChallenge(theirs); err != nil {
		return nil, "", err
	}
	return &Challenge{h}, h.ours, nil
}

// An Admission is the outcome of a proof.
type Admission struct {
	Reply string
	// Take, if set, takes over the connection after the reply.
	Take func(net.Conn)
	// Replica is the id of a member that may now ask for the replication stream.
	Replica string
}

// Verify answers MOONSETT PROVE, which has come on nc.
func (c *Challenge) Verify(nc net.Conn, proof string) (Admission, error) {
	g, id := c.g, c.peer.Node
	theirs, valid, err := c.verify(g.view().Topology, proof)
	switch {
	case errors.Is(err, errForgotten):
		return Admission{Reply: c.prove(claim{Forgotten: true})}, nil
	case err != nil:
		return Admission{}, err
	case theirs.Kind == raftLink && theirs.Generation != g.origin.Generation:
		return Admission{}, errNotMember
	}
	if original := g.leadingOriginalOf(incarnation{id, theirs.Boot}); original != "" {
		return Admission{Reply: c.prove(claim{Original: original})}, nil
	}
	g.n.local.learnFrom(nc)
	g.noteContact(id, theirs.Boot, theirs.Address, c.began)
	a := Admission{Reply: c.prove(claim{})}
	if theirs.Kind == replicaLink {
		a.Replica = id
	} else {
		a.Take = func(nc net.Conn) {
			g.serve(theirs.Kind, &memberConn{Conn: nc, node: id, boot: theirs.Boot, valid: valid})
		}
	}
	return a, nil
}

// CheckReplica fails if a replica claims a member's id that it has not proved, in a group whose
// members can all prove theirs.
func (n *Node) CheckReplica(claimed, proved string) error {
	if v := n.view.Load(); claimed != proved && v != nil && v.Level > 0 {
		return errors.New("ERR The replica has not proved that it is that member")
	}
	return nil
}

func (g *group) serve(kind string, c *memberConn) {
	c.Conn = g.n.links.Add(c.Conn)
	if kind == raftLink {
		g.raft.Accept(g.track(c))
	} else {
		rpc.Serve(g.ctx, &g.workers, g.track(c), g.handlers, func(bool) {})
	}
}

// Accept checks the arguments of MOONSETT LINK, and returns what takes over the connection
// after the OK. The client must have the right to that command, unless keyOnly is set.
func (n *Node) Accept(args []string, keyOnly bool) (take func(net.Conn), err error) {
	kind, g := strings.ToUpper(args[0]), n.group.Load()
	switch {
	// A sentinel often has no password, and a guest could get the key from it.
	case kind == guestLink && !keyOnly && !n.host.Settings().Sentinel.Only:
		return func(nc net.Conn) { n.serveGuest(nc, n.guestHandlers()) }, nil
	case g == nil || len(args) != 2:
		return nil, errNotMember
	}
	if _, invited := n.invitations.LoadAndDelete(args[1]); invited {
		joinOnly := rpc.Handlers{}
		joinMethod.Handle(joinOnly, n.answerJoin)
		return func(nc net.Conn) { n.serveGuest(nc, joinOnly) }, nil
	}
	t := g.view().Topology
	if !takesTokens(t) || keyOnly && !t.Sentinel || !hmac.Equal([]byte(args[1]), []byte(token(t, kind, g.self))) {
		return nil, errNotMember
	}
	return func(nc net.Conn) {
		n.local.learnFrom(nc)
		g.serve(kind, &memberConn{Conn: nc, valid: takesTokens})
	}, nil
}

func (n *Node) serveGuest(nc net.Conn, all rpc.Handlers) {
	n.local.learnFrom(nc)
	guest := n.guests.Add(nc)
	rpc.Serve(n.running, &n.workers, guest, all, guest.SetBusy)
}

// takesTokens reports whether a member may be of a release that knows no handshake.
func takesTokens(t *topology.Topology) bool { return t.Level == 0 }
