package server

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync"
)

// A clientList holds the open connections.
type clientList struct {
	mu     sync.Mutex
	lastID int64
	byID   map[int64]*conn

	// irreversibles includes those of clients that have been killed.
	irreversibles irreversibleList
	blocked       blockedRoutes
}

// add lists c, whatever maxclients says.
func (l *clientList) add(c *conn) { l.addWithin(c, math.MaxInt) }

// addWithin lists c and gives it an id if it has none, unless there are limit clients already.
// It reports whether it has.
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
