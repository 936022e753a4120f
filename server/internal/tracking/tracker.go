// Package tracking supports client-side caching: it has CLIENT TRACKING, and tells clients when
// keys that they have read change.
package tracking

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A Client is a connection that may keep a cache, or get the messages for another's.
type Client interface {
	ID() int64
	// Push sends a message once after is safe.
	Push(after store.Seq, write func(*resp.Buffer))
	// Subscribed reports whether it listens to any channel.
	Subscribed() bool
	Tracking() *Session
}

// A trackedClient is a client that keeps a cache.
type trackedClient struct {
	*Options
	Client
	brokenRedirect bool
}

// A Tracker tells clients when keys that they may have cached change. Like
// Redis, it goes by name alone, whatever the database.
//
// A key is remembered at the commit of the read, under the key's lock, so no
// write can slip in between. Clients are held by id, so that one which has gone
// leaves nothing but stale numbers.
type Tracker struct {
	find   func(id int64) Client
	active atomic.Bool // there are clients

	mu       sync.Mutex
	clients  map[int64]*trackedClient
	prefixes prefixIndex
	readers  map[string]map[int64]struct{}
	items    int // the ids in readers
}

// New returns a tracker that finds the targets of redirects with find, which returns nil for a
// client that has gone.
func New(find func(id int64) Client) *Tracker {
	return &Tracker{find: find, clients: map[int64]*trackedClient{}, readers: map[string]map[int64]struct{}{}}
}

// set starts or changes a client's tracking, or ends it if opts is nil.
func (t *Tracker) set(c Client, opts *Options) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if opts != nil {
		t.clients[c.ID()] = &trackedClient{Options: opts, Client: c}
		for _, prefix := range opts.added {
			t.prefixes.add(prefix, c.ID())
		}
	} else if client := t.clients[c.ID()]; client != nil {
		delete(t.clients, c.ID())
		for _, prefix := range client.prefixes {
			t.prefixes.remove(prefix, c.ID())
		}
	}
	t.active.Store(len(t.clients) > 0)
	if len(t.clients) == 0 {
		t.forgetAllLocked()
	}
}

func (t *Tracker) remember(c Client, keys []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		if t.readers[key] == nil {
			t.readers[key] = map[int64]struct{}{}
		}
		if _, known := t.readers[key][c.ID()]; !known {
			t.readers[key][c.ID()] = struct{}{}
			t.items++
		}
	}
}

// Limit makes clients drop keys until at most maxKeys are tracked. Zero is no limit.
func (t *Tracker) Limit(maxKeys int) {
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

// Invalidate tells of the edits that tx commits, once after is safe.
func (t *Tracker) Invalidate(tx *txn.Tx, edits []keyspace.Edit, after store.Seq) {
	if !t.active.Load() {
		return
	}
	author, _ := tx.Owner.(Client)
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
		if edit.ExpiredOrEvicted() {
			by = nil
		}
		t.invalidateLocked(edit.Key, by, after)
		t.prefixes.eachPrefixOf(edit.Key, func(prefix string) {
			all[prefix] = append(all[prefix], edit.Key)
			if edit.ExpiredOrEvicted() {
				own[prefix] = append(own[prefix], edit.Key)
			}
		})
	}
	for _, prefix := range slices.Sorted(maps.Keys(all)) {
		t.broadcastLocked(prefix, all[prefix], own[prefix], author, after)
	}
}

// invalidateLocked tells the readers of key, and forgets them. An author who is
// not told stays a reader: its transaction may have read what it wrote.
func (t *Tracker) invalidateLocked(key string, author Client, after store.Seq) {
	readers := t.readers[key]
	for id := range readers {
		if client := t.clients[id]; client != nil && !client.broadcast {
			if client.noLoop && client.Client == author {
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
func (t *Tracker) broadcastLocked(prefix string, all, own []string, author Client, after store.Seq) {
	slices.Sort(all)
	slices.Sort(own)
	all, own = slices.Compact(all), slices.Compact(own)
	ids, _ := t.prefixes.clients.Get(prefix)
	for id := range ids {
		if client := t.clients[id]; !client.noLoop || client.Client != author {
			t.tellLocked(client, all, after)
		} else if len(own) > 0 {
			t.tellLocked(client, own, after)
		}
	}
}

func (t *Tracker) forgetAllLocked() { t.readers, t.items = map[string]map[int64]struct{}{}, 0 }

// tellLocked sends an invalidation. Nil keys stand for all.
func (t *Tracker) tellLocked(client *trackedClient, keys []string, after store.Seq) {
	to := client.Client
	if client.redirect != 0 {
		to = t.find(client.redirect)
	}
	if to == nil {
		client.brokenRedirect = true
		client.Push(after, func(b *resp.Buffer) {
			if b.Protocol() == 3 {
				b.Push(2)
				b.Bulk("tracking-redir-broken")
				b.Int(client.redirect)
			}
		})
		return
	}
	to.Push(after, func(b *resp.Buffer) {
		switch {
		case b.Protocol() == 3:
			b.Push(2)
			b.Bulk("invalidate")
		case client.redirect != 0 && to.Subscribed():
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

// RedirectIsBroken reports whether the client that should get the messages for c has gone.
func (t *Tracker) RedirectIsBroken(c Client) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.clients[c.ID()] != nil && t.clients[c.ID()].brokenRedirect
}

// Totals counts what a tracker holds.
type Totals struct{ Clients, Keys, Items, Prefixes int }

// Totals returns the present counts.
func (t *Tracker) Totals() Totals {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Totals{len(t.clients), len(t.readers), t.items, t.prefixes.clients.Len()}
}
