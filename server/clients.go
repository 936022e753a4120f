package server

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/resp"
)

// A clientList holds the open connections.
type clientList struct {
	mu     sync.Mutex
	lastID int64
	byID   map[int64]*conn

	// irreversibles includes those of clients that have been killed.
	irreversibles irreversibleList
}

// add gives c its id, unless it has one.
func (l *clientList) add(c *conn) { l.addWithin(c, math.MaxInt) }

// addWithin is add, but reports false if there are limit clients already.
func (l *clientList) addWithin(c *conn, limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.byID) >= limit {
		return false
	}
	if l.byID == nil {
		l.byID = map[int64]*conn{}
	}
	if c.id == 0 {
		l.lastID++
		c.id = l.lastID
	}
	l.byID[c.id] = c
	return true
}

// reserveID returns the id for a client that is to be added later.
func (l *clientList) reserveID() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastID++
	return l.lastID
}

func (l *clientList) remove(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byID, c.id)
}

// find returns nil if there is no such client.
func (l *clientList) find(id int64) *conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byID[id]
}

func (l *clientList) len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.byID)
}

// each visits the clients in no order. The list is locked meanwhile.
func (l *clientList) each(visit func(*conn)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.byID {
		visit(c)
	}
}

// all returns the clients, the oldest first.
func (l *clientList) all() []*conn {
	l.mu.Lock()
	all := slices.Collect(maps.Values(l.byID))
	l.mu.Unlock()
	slices.SortFunc(all, func(a, b *conn) int { return cmp.Compare(a.id, b.id) })
	return all
}

// A profile is what a client has said about itself.
type profile struct {
	name, libName, libVersion string
	noEvict                   bool
}

// A status is a copy of a connection's state that other goroutines may read. It
// is brought up to date before the client can have seen any change.
type status struct {
	profile
	user       string
	db         int
	command    string
	lastActive time.Duration
	lastRead   int // the size of the last read
	queued     int // -1 outside MULTI
	queuedSize int64
	tracking   *trackingOptions
	monitoring bool
	blocked    bool
}

func (c *conn) publishStatus() {
	s := status{
		profile: c.profile, user: c.userName(), db: c.session.DB, command: c.lastCommand, lastActive: c.lastActive,
		lastRead: c.lastRead, queued: -1, tracking: c.tracking, monitoring: c.monitoring, blocked: c.blocked,
	}
	if c.multi != nil {
		s.queued, s.queuedSize = len(c.multi.queue), c.multi.size
	}
	// They seldom change, and each store costs as much as a lock.
	if old := &c.status; old.queuedSize != s.queuedSize || old.noEvict != s.noEvict || old.monitoring != s.monitoring {
		c.usage.queued.Store(s.queuedSize)
		c.usage.noEvict.Store(c.noEvict)
		c.usage.monitoring.Store(c.monitoring)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.status = s
}

func (c *conn) readStatus() status {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.status
	s.blocked = s.blocked && !c.answered.Load()
	return s
}

// class returns the client's type, as CLIENT KILL and the output limits name it.
func (c *conn) class() string {
	switch {
	case c.is(replicaConn):
		return "replica"
	case c.is(primaryConn):
		return "master"
	case c.listening.Load():
		return "pubsub"
	}
	return "normal"
}

// describe returns the client's line in CLIENT LIST.
func (c *conn) describe() string {
	c.mu.Lock()
	s := c.status
	channels, patterns, shards := len(c.subscriptions[message.Channel]), len(c.subscriptions[message.Pattern]), len(c.subscriptions[message.Shard])
	c.mu.Unlock()

	flags := strings.Join(chosen([]choice{
		{"O", s.monitoring}, {"S", c.is(replicaConn)}, {"M", c.is(primaryConn)},
		{"P", c.listening.Load()}, {"x", s.queued >= 0}, {"b", s.blocked},
		{"t", s.tracking != nil}, {"R", c.srv.tracker.redirectIsBroken(c)}, {"B", s.tracking != nil && s.tracking.broadcast},
		{"U", c.isOnUnixSocket()}, {"e", s.noEvict},
	}), "")
	unsent, events := c.out.backlog(), "r"
	if unsent > 0 {
		events = "rw"
	}
	// There is one queue of output, and no separate copy of the arguments.
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=%d name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=%d qbuf-free=%d argv-mem=0 multi-mem=%d rbs=0 rbp=0 obl=0 oll=%d omem=%d tot-mem=%d events=%s cmd=%s user=%s "+
		"redir=%d resp=%d lib-name=%s lib-ver=%s",
		c.id, c.address(), c.localAddress(), c.out.fd(), s.name, int(time.Since(c.opened).Seconds()),
		int((time.Since(c.opened) - s.lastActive).Seconds()), cmp.Or(flags, "N"), s.db, channels, patterns, shards, s.queued,
		s.lastRead, max(resp.ReadBufferSize-s.lastRead, 0), s.queuedSize, min(unsent, 1), unsent, connOverhead+c.footprint(), events,
		cmp.Or(s.command, "NULL"), s.user, s.tracking.redirectID(), c.protocol.Load(), s.libName, s.libVersion)
}

// A choice is a name that is shown if it is set.
type choice struct {
	name string
	set  bool
}

func chosen(choices []choice) (names []string) {
	for _, c := range choices {
		if c.set {
			names = append(names, c.name)
		}
	}
	return names
}
