package testbed

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A Node is a server that takes part in replication, and a client of it. Replicas
// reach it through proxies, whose addresses outlast its restarts.
type Node struct {
	*Client
	Addr   string
	Server *Binary // nil for Redis
	// Link is the proxy between a replica and its primary.
	Link *Proxy

	t     testing.TB
	links []*Proxy // those that lead here
}

// A Starter runs a server, Moonsett or Redis, until the test ends.
type Starter func(t testing.TB, args ...string) *Node

// StartNode runs the moonsett command until the test ends, and connects to it.
func StartNode(t testing.TB, args ...string) *Node {
	t.Helper()
	b := StartBinary(t, args...)
	return &Node{Client: b.Dial(), Addr: b.Addr, Server: b, t: t}
}

// StartRedisNode runs a real Redis until the test ends, and connects to it. That
// Redis allows DEBUG, and starts a full sync without delay.
func StartRedisNode(t testing.TB, args ...string) *Node {
	t.Helper()
	addr := StartRedis(t, append([]string{"--enable-debug-command", "yes", "--repl-diskless-sync-delay", "0"}, args...)...)
	return &Node{Client: Dial(t, addr), Addr: addr, t: t}
}

// NewLink returns a proxy that leads to n.
func (n *Node) NewLink() *Proxy {
	n.t.Helper()
	link := StartProxy(n.t, n.Addr)
	n.links = append(n.links, link)
	return link
}

// AddReplica starts a replica of n, and waits until its link is up.
func (n *Node) AddReplica(start Starter, args ...string) *Node {
	n.t.Helper()
	link := n.NewLink()
	replica := start(n.t, append([]string{"--replicaof", link.Host, link.Port}, args...)...)
	replica.Link = link
	replica.AwaitInfo("master_link_status", "up")
	return replica
}

// Follow sends REPLICAOF, and does not wait for the link.
func (n *Node) Follow(link *Proxy) {
	n.t.Helper()
	n.Link = link
	n.Expect("+OK", "REPLICAOF", link.Host, link.Port)
}

// Kill ends a Moonsett as kill -9 does.
func (n *Node) Kill() {
	for _, link := range n.links {
		link.Redirect("")
	}
	n.Server.Kill()
}

// Restart kills the server and starts another on the same data. The client and
// the proxies then lead to the new one.
func (n *Node) Restart() {
	n.t.Helper()
	n.Kill()
	n.Server.Restart()
	n.Client, n.Addr = n.Server.Dial(), n.Server.Addr
	for _, link := range n.links {
		link.Redirect(n.Addr)
	}
}

// Dial connects another client.
func (n *Node) Dial() *Client {
	n.t.Helper()
	return Dial(n.t, n.Addr)
}

// Info returns a field of INFO, or "".
func (n *Node) Info(field string) string {
	n.t.Helper()
	_, rest, _ := strings.Cut(n.Do("INFO").Text, "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// ExpectInfo fails the test unless a field of INFO fits want: see Reply.Fits.
func (n *Node) ExpectInfo(field, want string) {
	n.t.Helper()
	if got := n.Info(field); !textFits(got, want) {
		n.t.Fatalf("INFO has %s:%s, want %s", field, got, want)
	}
}

// AwaitInfo waits until a field of INFO fits want.
func (n *Node) AwaitInfo(field, want string) {
	n.t.Helper()
	Eventually(n.t, "INFO has "+field+":"+want, func() bool { return textFits(n.Info(field), want) })
}

func textFits(text, want string) bool { return Reply{Type: '+', Text: text}.Fits("+" + want) }

// ExpectCopies waits until replicas have all of n's stream, and fails the test
// unless they then have the same data. It leaves database 0 selected.
func (n *Node) ExpectCopies(replicas ...*Node) {
	n.t.Helper()
	for i, replica := range replicas {
		var got, want map[string]string
		Eventually(n.t, "the replica has caught up", func() (settled bool) {
			at := n.position()
			if replica.Info("master_link_status") != "up" || replica.position() != at {
				return false
			}
			// A key that expires meanwhile shows on the primary, which is read last.
			withRedis := n.Server == nil || replica.Server == nil
			got, _ = replica.contents(withRedis)
			want, settled = n.contents(withRedis)
			return settled && n.position() == at
		})
		for _, what := range slices.Concat(slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got))) {
			if got[what] != want[what] {
				n.t.Fatalf("replica %d differs in %.100s\n got %.1000s\nwant %.1000s", i, what, got[what], want[what])
			}
		}
	}
}

func (n *Node) position() string { return n.Info("master_replid") + " " + n.Info("master_repl_offset") }

var usedDatabase = regexp.MustCompile(`db(\d+):keys`)

// contents describes all keys, and reports whether none of them has expired.
func (n *Node) contents(withRedis bool) (contents map[string]string, settled bool) {
	contents, settled = map[string]string{}, true
	for _, match := range usedDatabase.FindAllStringSubmatch(n.Do("INFO", "keyspace").Text, -1) {
		db := match[1]
		n.Expect("+OK", "SELECT", db)
		keys, size := n.Do("KEYS", "*").Strings(), n.Do("DBSIZE").Text
		contents["the size of database "+db], settled = size, settled && size == strconv.Itoa(len(keys))
		for _, key := range keys {
			n.Send("TYPE", key)
			n.Send("DEBUG", "DIGEST-VALUE", key)
			n.Send("PEXPIRETIME", key)
			kind := n.Receive()
			text := fmt.Sprint(kind, n.Receive(), n.Receive())
			if kind.Text == "stream" {
				text += n.streamState(key, withRedis)
			}
			contents[fmt.Sprintf("database %s, key %q", db, key)] = text
		}
	}
	n.Expect("+OK", "SELECT", "0")
	return contents, settled
}

// streamState describes what a digest leaves out, apart from times.
func (n *Node) streamState(key string, withRedis bool) (text string) {
	if fields := n.Do("XINFO", "STREAM", key).Items; len(fields) > 12 {
		text = fmt.Sprint(fields[6:12]) // the last id, the last deleted one, and the entries added
	}
	for _, group := range n.Do("XINFO", "GROUPS", key).Items {
		if withRedis {
			// Redis 7.0 does not replicate entries-read, lag, or every consumer without entries.
			group.Items = slices.Delete(group.Items[:8], 2, 4)
		}
		text += group.String()
		for _, pending := range n.Do("XPENDING", key, group.Items[1].Text, "-", "+", "1000000").Items {
			text += fmt.Sprint(pending.Items[:2], pending.Items[3])
		}
	}
	return text
}
