package txn

import (
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
)

type dbKey struct {
	db  int
	key string
}

// A Watch holds the keys that one client has given to WATCH. The zero value has none. It belongs to
// the goroutine that runs the client's transactions.
type Watch struct {
	// keys says whether each key existed when it was added.
	keys    map[dbKey]presence
	touched atomic.Bool
	// presenceUnknown is set if a key was added without being looked at. Its expiry, or a flush,
	// must then count as a change, though it may be none.
	presenceUnknown atomic.Bool
}

type presence uint8

const (
	absent presence = iota
	present
	unknown
)

func (tx *Tx) presence(k dbKey) presence {
	if tx.DB(k.db).Exists(k.key) {
		return present
	}
	return absent
}

// Watch adds a key to w.
func (tx *Tx) Watch(w *Watch, db int, key string) {
	// A key that has expired goes now, so that its going is no change.
	k := dbKey{db, key}
	found := tx.presence(k)
	tx.OnCommit(func(store.Seq) { tx.m.watch(w, k, found) })
}

// WatchWithoutLock adds a key whose slot an overdue script holds. If that script changes the key,
// it does so after this.
func (m *Manager) WatchWithoutLock(w *Watch, db int, key string) {
	w.presenceUnknown.Store(true)
	m.watch(w, dbKey{db, key}, unknown)
}

func (m *Manager) watch(w *Watch, k dbKey, found presence) {
	if _, ok := w.keys[k]; ok {
		return
	}
	if w.keys == nil {
		w.keys = map[dbKey]presence{}
	}
	w.keys[k] = found
	m.watches.add(k, w)
}

// DeclareWatched declares the keys of w, for a transaction that calls Intact.
func (tx *Tx) DeclareWatched(w *Watch) {
	for k := range w.keys {
		tx.Declare(k.key)
	}
}

// Intact reports whether no key of w has been changed, or has expired, since it
// was added.
func (tx *Tx) Intact(w *Watch) bool {
	for k, was := range w.keys {
		edits := len(tx.editor.Edits())
		is := tx.presence(k)
		expired := len(tx.editor.Edits()) > edits
		if was == unknown && expired || was != unknown && is != was {
			return false
		}
	}
	return !w.touched.Load()
}

// Unwatch empties w. It takes no slot, so a slow script cannot hold it up.
func (m *Manager) Unwatch(w *Watch) {
	for k := range w.keys {
		m.watches.remove(k, w)
	}
	w.keys = nil
	w.touched.Store(false)
	w.presenceUnknown.Store(false)
}

// A watchList finds the watches on a key. A commit that sees size at zero comes
// before any that is being added.
type watchList struct {
	size atomic.Int64

	mu    sync.Mutex
	byKey map[dbKey]map[*Watch]struct{} // those that the key has yet to touch
}

func (l *watchList) add(k dbKey, w *Watch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byKey == nil {
		l.byKey = map[dbKey]map[*Watch]struct{}{}
	}
	if l.byKey[k] == nil {
		l.byKey[k] = map[*Watch]struct{}{}
	}
	l.byKey[k][w] = struct{}{}
	l.size.Add(1)
}

func (l *watchList) remove(k dbKey, w *Watch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byKey[k], w)
	if len(l.byKey[k]) == 0 {
		delete(l.byKey, k)
	}
	l.size.Add(-1)
}

// Replacing finds the watched keys that a flush or swap changes. Later commands of the
// transaction may hide that.
func (l *editorLocks) Replacing(db int, changes func(key string) bool) {
	watches := &l.m.watches
	var changed []dbKey
	watches.mu.Lock()
	defer watches.mu.Unlock()
	for k := range watches.byKey {
		if k.db == db && changes(k.key) {
			changed = append(changed, k)
		}
	}
	(*Tx)(l).OnCommit(func(store.Seq) {
		watches.mu.Lock()
		defer watches.mu.Unlock()
		for _, k := range changed {
			watches.touchKeyLocked(k)
		}
		for k := range watches.byKey {
			if k.db == db {
				watches.touchUnknownLocked(k)
			}
		}
	})
}

// touch marks the watches that a commit's edits to keys break.
func (l *watchList) touch(edits []keyspace.Edit) {
	if len(edits) == 0 || l.size.Load() == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, edit := range edits {
		k := (dbKey{edit.DB, edit.Key})
		switch {
		case edit.Quiet() || edit.OfDatabase():
		case edit.Kind == keyspace.Expired:
			l.touchUnknownLocked(k) // Intact tells the others whether they had seen the key
		default:
			l.touchKeyLocked(k)
		}
	}
}

func (l *watchList) touchUnknownLocked(k dbKey) {
	for w := range l.byKey[k] {
		if w.presenceUnknown.Load() {
			w.touched.Store(true)
		}
	}
}

func (l *watchList) touchKeyLocked(k dbKey) {
	for w := range l.byKey[k] {
		w.touched.Store(true)
	}
	delete(l.byKey, k)
}
