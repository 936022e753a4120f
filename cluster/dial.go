package cluster

import (
	"bufio"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/resp"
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
		longer, cancel := g.linger(ctx)
		defer cancel()
		conn, err := g.dialAt(ctx, longer, kind, id, address)
		select {
		case outcomes <- outcome{conn, err}:
		case <-decided:
			if err == nil {
				conn.hangUp()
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
	c := &memberConn{outgoing: true}
	nc, err := g.n.connect(dialing, opening, address, func(s *session) error {
		err := g.shakeHands(s, kind, id, c)
		if t := g.view().Topology; errors.Is(err, errNoHandshake) && takesTokens(t) && id != "" {
			c.node, c.valid = id, takesTokens
			if t.Sentinel {
				return s.introduce(credentials{}, "GROUPLINK", kind, token(t, kind, id))
			}
			return s.introduce(g.n.ownCredentials(), "LINK", kind, token(t, kind, id))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	c.Conn = nc
	g.noteContact(c.node, c.boot, address)
	return g.track(c), nil
}

var (
	errNoHandshake = errors.New("it is not Moonsett, or an older release")
	errOtherMember = errors.New("another member has that address")
)

// shakeHands is the caller's side. It tells c who has answered.
func (g *group) shakeHands(s *session, kind, id string, c *memberConn) error {
	h := g.newHandshake(true, id)
	reply, err := s.ask("MOONSETT", "CHALLENGE", h.ours)
	switch {
	case err != nil:
		return err
	case h.hear(reply) != nil:
		return errStranger
	case id != "" && h.peer.Node != id:
		return errOtherMember
	}
	if reply, err = s.ask("MOONSETT", "PROVE", h.prove(claim{Kind: kind})); err != nil {
		return err
	}
	theirs, valid, err := h.verify(g.view().Topology, reply)
	switch {
	case err != nil:
		return errStranger
	case theirs.Forgotten:
		g.learnForgotten(theirs.Version)
		return errForgotten
	}
	c.node = h.peer.Node
	c.boot = theirs.Boot
	c.valid = valid
	return nil
}

// proveReplica has a primary, on nc, know the node as a member. It reports false if the
// primary is of a release that wants a password.
func (n *Node) proveReplica(ctx context.Context, nc net.Conn, primary string) (proved bool, err error) {
	g := n.group.Load()
	if g == nil {
		return false, errNoLeader
	}
	err = during(ctx, nc, func() error { return g.shakeHands(newSession(nc), replicaLink, primary, new(memberConn)) })
	if errors.Is(err, errNoHandshake) && takesTokens(g.view().Topology) {
		return false, nil
	}
	return err == nil, err
}

// token is the proof of older releases. It never changes, so it can be replayed.
func token(t *topology.Topology, kind, node string) string {
	message := []byte(kind + node)
	if kind == raftLink {
		message = fmt.Append(message, t.Generation)
	}
	return hex.EncodeToString(sign(t.Key, message))
}

// credentials are the arguments of AUTH. There is no password if there is no need.
type credentials struct {
	user, password string
	// needed is set if a server that would do without the password is not to be trusted.
	needed bool
}

func (n *Node) ownCredentials() credentials {
	cfg := n.host.Settings()
	if cfg.MasterAuth == "" {
		return credentials{password: cfg.RequirePass}
	}
	return credentials{user: cfg.MasterUser, password: cfg.MasterAuth}
}

func (n *Node) dialGuest(ctx context.Context, address string, as credentials) (*link, error) {
	nc, err := n.connect(ctx, ctx, address, func(s *session) error { return s.introduce(as, "LINK", guestLink) })
	if err != nil {
		return nil, err
	}
	return newLink(nc), nil
}

// connect returns a connection that open has made into a link. Each step has a context of its own.
func (n *Node) connect(dialing, opening context.Context, address string, open func(*session) error) (net.Conn, error) {
	nc, err := n.host.Dial(dialing, address)
	if err != nil {
		return nil, err
	}
	n.whereabouts.notice(nc)
	if err := during(opening, nc, func() error { return open(newSession(nc)) }); err != nil {
		nc.Close()
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return n.links.Add(nc), nil
}

// during runs fn, whose reads and writes on nc fail once ctx is done. If it is, nc is of
// no further use.
func during(ctx context.Context, nc net.Conn, fn func() error) error {
	stop := context.AfterFunc(ctx, func() { _ = nc.SetDeadline(time.Now()) }) // it fails only if nc is closed
	err := fn()
	if !stop() {
		return ctx.Err()
	}
	return err
}

// A session is a connection to another node while it is still a client's. Each reply is one line.
type session struct {
	nc net.Conn
	in *bufio.Reader
}

func newSession(nc net.Conn) *session { return &session{nc, bufio.NewReader(nc)} }

func (s *session) send(commands ...[]string) error {
	var request resp.Buffer
	for _, args := range commands {
		request.Command(args...)
	}
	_, err := s.nc.Write(request.Bytes())
	return err
}

func (s *session) receive() (string, error) {
	line, err := s.in.ReadSlice('\n')
	return strings.TrimSpace(string(line)), err
}

// ask takes a step of a handshake.
func (s *session) ask(args ...string) (string, error) {
	if err := s.send(args); err != nil {
		return "", err
	}
	line, err := s.receive()
	switch text, ok := strings.CutPrefix(line, "+"); {
	case ok || err != nil:
		return text, err
	case strings.HasPrefix(line, "-ERR unknown "):
		return "", errNoHandshake
	case line == "-"+errStranger.Error():
		return "", errStranger
	}
	return "", fmt.Errorf("it answers %.200q", line)
}

var errNotMoonsett = errors.New("it is not Moonsett, or too old a release")

// introduce logs in, and sends a subcommand of MOONSETT.
func (s *session) introduce(as credentials, args ...string) error {
	var commands [][]string
	if as.password != "" {
		commands = append(commands, slices.DeleteFunc([]string{"AUTH", as.user, as.password}, func(arg string) bool { return arg == "" }))
	}
	commands = append(commands, append([]string{"MOONSETT"}, args...))
	if err := s.send(commands...); err != nil {
		return err
	}
	// Only the last reply counts, since a node that needs no password may refuse one.
	var replies []string
	for range commands {
		line, err := s.receive()
		if err != nil && len(replies) == 0 {
			return err
		}
		replies = append(replies, line)
	}
	switch last := replies[len(replies)-1]; {
	case last == "+OK" && as.needed && replies[0] != last:
		return errors.New("it does not have the password")
	case last == "+OK":
		return nil
	case strings.HasPrefix(last, "-ERR unknown command"):
		return errNotMoonsett
	case last == "" || strings.HasPrefix(last, "-NOAUTH"):
		code, _, _ := strings.Cut(replies[0], " ") // the rest may repeat the password
		return fmt.Errorf("it answers %.20s", code)
	default:
		return fmt.Errorf("it answers %.200q", last)
	}
}
