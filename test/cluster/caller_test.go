//go:build long

package cluster_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// A caller is a client that never repeats a request whose outcome it does not know.
type caller struct {
	t      interface{ Errorf(string, ...any) }
	random *rand.Rand
	// seeds returns the addresses of a cluster's nodes, or else of the sentinels, as DNS would.
	seeds    func() []string
	sentinel bool
	// midMove, if set, is called whenever move has sent some keys.
	midMove func()

	conns map[string]*testbed.Conn
	at    map[string]string // which address serves each hash tag
}

// callTime is short enough for a client to turn to the successor of a node that is paused.
const callTime = 700 * time.Millisecond

// refusals start the errors which promise that a request has had no effect.
var refusals = []string{"MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "MASTERDOWN", "READONLY", "NOREPLICAS", "LOADING", "UNBLOCKED"}

// call makes one attempt, with its redirects. It reports false if that has surely had no effect.
func (c *caller) call(tag string, args ...string) (reply testbed.Reply, attempted bool) {
	addr, asking := c.at[tag], false
	for range 4 {
		if addr == "" || c.sentinel && c.conns[addr] == nil {
			addr = c.discover()
		}
		delete(c.at, tag)
		if addr == "" || asking && !c.exchange(addr, "ASKING").Fits("+OK") || !c.connect(addr) {
			return reply, false
		}
		reply = c.exchange(addr, args...)
		words := strings.Fields(reply.Text)
		switch {
		case reply.Type != '-':
			if reply.Type != unknown.Type && !asking {
				c.at[tag] = addr
			}
			return reply, true
		case !slices.Contains(refusals, words[0]):
			c.t.Errorf("%s: %q: %s", addr, args, reply)
			return unknown, true
		case words[0] != "MOVED" && words[0] != "ASK":
			if c.sentinel {
				c.hangUp(addr)
			}
			return reply, false
		}
		addr, asking = words[2], words[0] == "ASK"
	}
	return reply, false
}

// discover follows Sentinel's protocol for clients, which ends with a look at the role.
func (c *caller) discover() string {
	seeds := c.seeds()
	addr := seeds[c.random.IntN(len(seeds))]
	if !c.sentinel {
		return addr
	}
	found := c.exchange(addr, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main").Strings()
	addr = strings.Join(found, ":")
	if len(found) == 2 && c.exchange(addr, "ROLE").Fits(`["master" …`) {
		return addr
	}
	c.hangUp(addr)
	return ""
}

func (c *caller) connect(addr string) bool {
	if c.conns[addr] == nil {
		conn, err := testbed.Connect(addr)
		if err != nil {
			return false
		}
		c.conns[addr] = conn
	}
	return true
}

func (c *caller) exchange(addr string, args ...string) testbed.Reply {
	if !c.connect(addr) {
		return unknown
	}
	conn := c.conns[addr]
	timeout := time.AfterFunc(callTime, func() { conn.Close() })
	reply, err := conn.Do(args...)
	if !timeout.Stop() || err != nil {
		c.hangUp(addr)
	}
	if err != nil {
		return unknown
	}
	return reply
}

func (c *caller) hangUp(addr string) {
	if conn := c.conns[addr]; conn != nil {
		conn.Close()
		delete(c.conns, addr)
	}
}

func (c *caller) close() {
	for addr := range c.conns {
		c.hangUp(addr)
	}
}

// primaries returns the id and address of the primary that owns a key, and of another that has
// slots, as a random node sees it. There are none if it cannot say.
func (c *caller) primaries(key string) (owner, other [2]string, ok bool) {
	for line := range strings.Lines(c.exchange(c.discover(), "CLUSTER", "NODES").Text) {
		words := strings.Fields(line)
		if len(words) < 9 || !strings.Contains(words[2], "master") {
			continue
		}
		addr, _, _ := strings.Cut(words[1], "@")
		owns := slices.ContainsFunc(words[8:], func(r string) bool {
			first, last, _ := strings.Cut(r+"-"+r, "-")
			last, _, _ = strings.Cut(last, "-")
			number := testbed.Reply{Text: slotOf(key)}.Int()
			return r[0] != '[' && testbed.Reply{Text: first}.Int() <= number && number <= testbed.Reply{Text: last}.Int()
		})
		if owns {
			owner = [2]string{words[0], addr}
		} else {
			other = [2]string{words[0], addr}
		}
	}
	return owner, other, owner[0] != "" && other[0] != ""
}

// move takes the steps that redis-cli would to move a key's slot to the other of two shards,
// and reports whether it got to the end. If not, it can be called again.
func (c *caller) move(key string) bool {
	from, to, ok := c.primaries(key)
	s := slotOf(key)
	if !ok || !c.exchange(to[1], "CLUSTER", "SETSLOT", s, "IMPORTING", from[0]).Fits("+OK") ||
		!c.exchange(from[1], "CLUSTER", "SETSLOT", s, "MIGRATING", to[0]).Fits("+OK") {
		return false
	}
	host, port, _ := strings.Cut(to[1], ":")
	const steps = 8 // or so, however many keys a long run has left
	batch := fmt.Sprint(3 + c.exchange(from[1], "CLUSTER", "COUNTKEYSINSLOT", s).Int()/steps)
	for {
		keys := c.exchange(from[1], "CLUSTER", "GETKEYSINSLOT", s, batch)
		if keys.Type == '*' && len(keys.Items) == 0 {
			return c.exchange(to[1], "CLUSTER", "SETSLOT", s, "NODE", to[0]).Fits("+OK")
		}
		if keys.Type != '*' {
			return false
		}
		moved := c.exchange(from[1], append([]string{"MIGRATE", host, port, "", "0", "300", "KEYS"}, keys.Strings()...)...)
		if strings.Contains(moved.Text, "BUSYKEY") {
			c.checkOneServes(from[1], to[1], keys.Strings())
		}
		if moved.Type != '+' {
			return false
		}
		if c.midMove != nil {
			c.midMove()
		}
		time.Sleep(time.Duration(c.random.IntN(5)) * time.Millisecond)
	}
}

// checkOneServes fails the test if a move's source serves a key that its target has too.
// BUSYKEY alone does not show that: MIGRATE sends its keys again if a connection has closed.
func (c *caller) checkOneServes(source, target string, keys []string) {
	arrived := c.exchange(target, "CLUSTER", "GETKEYSINSLOT", slotOf(keys[0]), "1000000").Strings()
	for _, key := range keys {
		if slices.Contains(arrived, key) && c.exchange(source, "EXISTS", key).Fits(":1") {
			c.t.Errorf("%s: both %s and %s serve %s", time.Now().Format(time.StampMilli), source, target, key)
		}
	}
}
