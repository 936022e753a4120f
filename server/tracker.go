package server

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
)

// trackingOptions are the arguments of CLIENT TRACKING ON. They do not change
// once the tracker has them.
type trackingOptions struct {
	redirect      int64 // the client that gets the messages, or zero
	broadcast     bool
	prefixes      []string // sorted
	added         []string // those that the options before these lacked
	optIn, optOut bool
	noLoop        bool
}

// A trackedClient is a client that keeps a cache.
type trackedClient struct {
	*trackingOptions
	conn           *conn
	brokenRedirect bool
}

// The tracker tells clients when keys that they may have cached change. Like
// Redis, it goes by name alone, whatever the database.
//
// A key is remembered at the commit of the read, under the key's lock, so no
// write can slip in between. Clients are held by id, so that one which has gone
// leaves nothing but stale numbers.
type tracker struct {
	find   func(id int64) *conn
	active atomic.Bool // there are clients

	mu       sync.Mutex
	clients  map[int64]*trackedClient
	prefixes prefixIndex
	readers  map[string]map[int64]struct{}
	items    int // the ids in readers
}

func (t *tracker) init(find func(int64) *conn) {
	t.find = find
	t.clients = map[int64]*trackedClient{}
	t.readers = map[string]map[int64]struct{}{}
}

// set starts or changes a client's tracking, or ends it if opts is nil.
func (t *tracker) set(c *conn, opts *trackingOptions) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if opts != nil {
		t.clients[c.id] = &trackedClient{trackingOptions: opts, conn: c}
		for _, prefix := range opts.added {
			t.prefixes.add(prefix, c.id)
		}
	} else if client := t.clients[c.id]; client != nil {
		delete(t.clients, c.id)
		for _, prefix := range client.prefixes {
			t.prefixes.remove(prefix, c.id)
		}
	}
	t.active.Store(len(t.clients) > 0)
	if len(t.clients) == 0 {
		t.forgetAllLocked()
	}
}

func (t *tracker) remember(c *conn, keys []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		if t.readers[key] == nil {
			t.readers[key] = map[int64]struct{}{}
		}
		if _, known := t.readers[key][c.id]; !known {
			t.readers[key][c.id] = struct{}{}
			t.items++
		}
	}
}

// limit makes clients drop keys until at most maxKeys are tracked. Zero is no limit.
func (t *tracker) limit(maxKeys int) {
	if maxKeys == 0 || !t.active.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for key := range t.readers {
		if len(t.readers) <= maxKeys {
			return
		}
		t.invalidateLocked(key, nil, 0)
	}
}

func (t *tracker) invalidate(edits []keyspace.Edit, author *conn, after store.Seq) {
	if !t.active.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if slices.ContainsFunc(edits, keyspace.Edit.OfDatabase) {
		for _, client := range t.clients {
			t.tellLocked(client, nil, after)
		}
		t.forgetAllLocked()
		return
	}
	// By prefix, what the author of the edits is told, and what others are.
	own, all := map[string][]string{}, map[string][]string{}
	for _, edit := range edits {
		if edit.Quiet() {
			continue
		}
		by := author
		if edit.Unasked() {
			by = nil
		}
		t.invalidateLocked(edit.Key, by, after)
		t.prefixes.eachPrefixOf(edit.Key, func(prefix string) {
			all[prefix] = append(all[prefix], edit.Key)
			if edit.Unasked() {
				own[prefix] = append(own[prefix], edit.Key)
			}
		})
	}
	var prefixes []string
	for prefix := range all {
		prefixes = append(prefixes, prefix)
	}
	slices.Sort(prefixes)
	for _, prefix := range prefixes {
		t.broadcastLocked(prefix, all[prefix], own[prefix], author, after)
	}
}

// invalidateLocked tells the readers of key, and forgets them. An author who is
// not told stays a reader: its transaction may have read what it wrote.
func (t *tracker) invalidateLocked(key string, author *conn, after store.Seq) {
	readers := t.readers[key]
	for id := range readers {
		if client := t.clients[id]; client != nil && !client.broadcast {
			if client.noLoop && client.conn == author {
				continue
			}
			t.tellLocked(client, []string{key}, after)
		}
		delete(readers, id)
		t.items--
	}
	if len(readers) == 0 {
		delete(t.readers, key)
	}
}

// broadcastLocked tells the clients of a prefix of all its keys, but an author with
// NOLOOP only of its own.
func (t *tracker) broadcastLocked(prefix string, all, own []string, author *conn, after store.Seq) {
	slices.Sort(all)
	slices.Sort(own)
	all, own = slices.Compact(all), slices.Compact(own)
	ids, _ := t.prefixes.clients.Get(prefix)
	for id := range ids {
		if client := t.clients[id]; !client.noLoop || client.conn != author {
			t.tellLocked(client, all, after)
		} else if len(own) > 0 {
			t.tellLocked(client, own, after)
		}
	}
}

func (t *tracker) forgetAllLocked() { t.readers, t.items = map[string]map[int64]struct{}{}, 0 }

// tellLocked sends an invalidation. Nil keys stand for all.
func (t *tracker) tellLocked(client *trackedClient, keys []string, after store.Seq) {
	to := client.conn
	if client.redirect != 0 {
		to = t.find(client.redirect)
	}
	if to == nil {
		client.brokenRedirect = true
		client.conn.push(after, func(b *resp.Buffer) {
			if b.Protocol() == 3 {
				b.Push(2)
				b.Bulk("tracking-redir-broken")
				b.Int(client.redirect)
			}
		})
		return
	}
	to.push(after, func(b *resp.Buffer) {
		switch {
		case b.Protocol() == 3:
			b.Push(2)
			b.Bulk("invalidate")
		case client.redirect != 0 && to.listening.Load():
			b.Push(3)
			b.Bulk("message")
			b.Bulk("__redis__:invalidate")
		default:
			return // it would be taken for a reply
		}
		if keys == nil {
			b.Null()
			return
		}
		b.Array(len(keys))
		for _, key := range keys {
			b.Bulk(key)
		}
	})
}

func (t *tracker) redirectIsBroken(c *conn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.clients[c.id] != nil && t.clients[c.id].brokenRedirect
}

// trackerTotals are what INFO shows.
type trackerTotals struct{ clients, keys, items, prefixes int }

func (t *tracker) totals() trackerTotals {
	t.mu.Lock()
	defer t.mu.Unlock()
	return trackerTotals{len(t.clients), len(t.readers), t.items, t.prefixes.clients.Len()}
}
