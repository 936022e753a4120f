package cluster

import (
	"bufio"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/resp"
)

// Nodes reach each other through the port for clients, so AUTH and TLS cover them too:
//
//	MOONSETT LINK GUEST         for a node that may not be a member yet
//	MOONSETT LINK CALLS token   for a member's calls
//	MOONSETT LINK RAFT token    for Raft
//
// A token shows that the caller has the group's key, and names the node that it means to
// reach. Sentinels and their primaries often have different passwords, so in a Sentinel
// group the token is enough, with GROUPLINK in place of LINK.
//
// After the OK the connection is no longer a client's, so no pause, script or limit holds
// it up. It then carries Raft's own protocol, or calls and their results as JSON.
const (
	guestLink = "GUEST"
	callLink  = "CALLS"
	raftLink  = "RAFT"
)

// maxGuests bounds the links of guests, who need no key and are not counted as clients.
const maxGuests = 32

// Descriptors returns how many files and connections the node may soon have open at once.
func (n *Node) Descriptors() int {
	const files, usualLinks, linksPerNode = 8, 16, 4
	links := n.links.Len() + n.guests.Len()
	if v := n.view.Load(); v != nil {
		return files + maxGossipConns + max(links, usualLinks+linksPerNode*len(v.Nodes))
	}
	return links
}

func token(t *topology.Topology, kind, node string) string {
	mac := hmac.New(sha256.New, t.Key)
	mac.Write([]byte(kind + node))
	if kind == raftLink {
		mac.Write(fmt.Append(nil, t.Generation))
	}
	return hex.EncodeToString(mac.Sum(nil))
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

// dialMember connects to a member of t, at the given address.
func (n *Node) dialMember(ctx context.Context, t *topology.Topology, kind, node, address string) (net.Conn, error) {
	if t.Sentinel {
		return n.dial(ctx, address, credentials{}, "GROUPLINK", kind, token(t, kind, node))
	}
	return n.dial(ctx, address, n.ownCredentials(), "LINK", kind, token(t, kind, node))
}

func (n *Node) dialGuest(ctx context.Context, address string, as credentials) (*link, error) {
	nc, err := n.dial(ctx, address, as, "LINK", guestLink)
	if err != nil {
		return nil, err
	}
	return newLink(nc), nil
}

func (n *Node) dial(ctx context.Context, address string, as credentials, args ...string) (net.Conn, error) {
	nc, err := n.host.Dial(ctx, address)
	if err != nil {
		return nil, err
	}
	if err := during(ctx, nc, func() error { return introduce(nc, as, args) }); err != nil {
		nc.Close()
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	n.whereabouts.notice(nc)
	return n.links.Add(nc), nil
}

var errNotMoonsett = errors.New("it is not Moonsett, or too old a release")

func introduce(nc net.Conn, as credentials, args []string) error {
	var request resp.Buffer
	commands := 1
	if as.password != "" {
		request.Command(slices.DeleteFunc([]string{"AUTH", as.user, as.password}, func(arg string) bool { return arg == "" })...)
		commands++
	}
	request.Command(append([]string{"MOONSETT"}, args...)...)
	if _, err := nc.Write(request.Bytes()); err != nil {
		return err
	}
	// Only the last reply counts, since a node that needs no password may refuse one.
	var replies []string
	for in := bufio.NewReader(nc); len(replies) < commands; {
		line, err := in.ReadSlice('\n')
		if err != nil && len(replies) == 0 {
			return err
		}
		replies = append(replies, strings.TrimSpace(string(line)))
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

// Accept checks the arguments of MOONSETT LINK, and returns what takes over the connection
// after the OK. The client must have the right to that command, unless keyOnly is set.
func (n *Node) Accept(args []string, keyOnly bool) (take func(net.Conn), err error) {
	kind := strings.ToUpper(args[0])
	// A sentinel often has no password, and a guest could get the key from it.
	if kind == guestLink && !keyOnly && !n.host.Settings().Sentinel.Only {
		return func(nc net.Conn) { n.serveCalls(n.running, &n.workers, n.guests.Add(nc), n.guestMethods()) }, nil
	}
	g := n.group.Load()
	if g == nil || keyOnly && !g.origin.Sentinel || len(args) != 2 || !hmac.Equal([]byte(args[1]), []byte(token(g.origin, kind, g.self))) {
		return nil, errors.New("ERR This is not that node of that group")
	}
	if kind == raftLink {
		return func(nc net.Conn) { g.raft.streams.accept(n.links.Add(nc)) }, nil
	}
	return func(nc net.Conn) { n.serveCalls(g.ctx, &g.workers, n.links.Add(nc), g.methods) }, nil
}

// A link carries one call at a time.
type link struct {
	net.Conn
	in  *json.Decoder
	out *json.Encoder
	// room is how much more may be read for the present message.
	room io.LimitedReader
}

// maxMessage has room for the longest message that a client can publish by default.
const maxMessage = 1 << 30

func newLink(nc net.Conn) *link {
	l := &link{Conn: nc, out: json.NewEncoder(nc), room: io.LimitedReader{R: nc}}
	l.in = json.NewDecoder(&l.room)
	return l
}

func (l *link) receive(message any) error {
	l.room.N = maxMessage
	return l.in.Decode(message)
}
