package scripting

import (
	"container/list"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn"
)

// The most scripts, and the most source, that EVAL alone keeps in the cache.
const (
	maxEvictable      = 1000
	maxEvictableBytes = 32 << 20
)

const shaLength = 2 * sha1.Size

func sha1Hex(s string) string {
	sum := sha1.Sum([]byte(s))
	return hex.EncodeToString(sum[:])
}

// A script is an entry of the cache.
type script struct {
	program
	// chunk compiles at its first call, so that a start need not.
	chunk func() (*lua51.Chunk, error)

	flushed atomic.Bool

	// Guarded by the cache's mutex.
	stored    store.Seq
	evictable *list.Element // nil once SCRIPT LOAD has pinned the script
}

// Holds implements txn.Fact: it reports whether the script has not been flushed. Its eviction,
// which nobody has asked for, is no reason to undo a run.
func (s *script) Holds() bool { return !s.flushed.Load() }

func newScript(sha, source string) (*script, error) {
	declared, code, err := parseScript(source)
	if err != nil {
		return nil, err
	}
	s := &script{program: program{kind: scriptKind, name: sha, flags: declared, source: source}}
	s.chunk = sync.OnceValues(func() (*lua51.Chunk, error) {
		chunk, err := lua51.Compile("user_script", code)
		if err != nil {
			return nil, fmt.Errorf("ERR Error compiling script (new function): %w", err)
		}
		return chunk, nil
	})
	return s, nil
}

// The scriptCache maps SHA-1s to scripts, and keeps them in the store: one row
// each, named by the SHA-1, of a byte that is 1 if it is pinned, and the source.
//
// As in Redis, no undo reaches it: a script is cached even if its run fails.
type scriptCache struct {
	// local is set for a cache that is neither stored nor replicated.
	local bool

	mu             sync.Mutex
	bySHA          map[string]*script
	evictable      list.List // of *script, the most recently used first
	evictableBytes int
	bytes          int64
	changed        store.Seq // the last commit to the cache
}

func (c *scriptCache) init() { c.bySHA = map[string]*script{} }

func (c *scriptCache) load(row store.Row) error {
	if len(row.Value) == 0 {
		return errors.New("malformed row")
	}
	s, err := newScript(row.Name, string(row.Value[1:]))
	if err == nil {
		c.insertLocked(s, row.Value[0] == 1)
	}
	return err
}

// find returns the script with a SHA-1 in either case, or nil.
func (c *scriptCache) find(tx *txn.Tx, sha string) *script {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.bySHA[sha]
	if s == nil {
		s = c.bySHA[strings.ToLower(sha)]
	}
	if s == nil {
		tx.Observe(c.changed)
		return nil
	}
	tx.Observe(s.stored)
	if s.evictable != nil {
		c.evictable.MoveToFront(s.evictable)
	}
	return s
}

// has reports whether there is a script, and if pinned is set, whether that is pinned.
func (c *scriptCache) has(sha string, pinned bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.bySHA[sha]
	return s != nil && (!pinned || s.evictable == nil)
}

// add stores a script, unless there is one with its source. A pinned script is never evicted.
func (c *scriptCache) add(tx *txn.Tx, s *script, pin bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.bySHA[s.name]; known != nil {
		if s = known; !pin || s.evictable == nil {
			tx.Observe(s.stored)
			return
		}
		c.removeLocked(s)
	}
	c.insertLocked(s, pin)

	var changes store.Changes
	changes.Put(store.Scripts, s.row())
	commands := [][]string{{"SCRIPT", "LOAD", s.source}}
	if !pin {
		commands = append(commands, txn.Mark(txn.EvictableScript, s.name))
	}
	// A replica leaves the choice to its primary.
	for !tx.Replaying() && (c.evictable.Len() > maxEvictable || c.evictableBytes > maxEvictableBytes && c.evictable.Len() > 1) {
		oldest, _ := c.evictable.Back().Value.(*script)
		c.removeLocked(oldest)
		changes.Delete(store.Scripts, oldest.name)
		commands = append(commands, txn.Mark(txn.EvictedScript, oldest.name))
	}
	s.stored = c.commitLocked(tx, &changes, commands...)
}

func (s *script) row() store.Row {
	value := append([]byte{0}, s.source...)
	if s.evictable == nil {
		value[0] = 1
	}
	return store.Row{Name: s.name, Value: value}
}

func (c *scriptCache) commitLocked(tx *txn.Tx, changes *store.Changes, commands ...[]string) store.Seq {
	if !c.local && changes.Len() > 0 {
		c.changed = tx.CommitAside(changes, commands...)
	}
	tx.Observe(c.changed)
	return c.changed
}

// unpin lets a script be evicted, if it is there.
func (c *scriptCache) unpin(tx *txn.Tx, sha string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.bySHA[sha]; s != nil {
		c.removeLocked(s)
		c.insertLocked(s, false)
		var changes store.Changes
		changes.Put(store.Scripts, s.row())
		c.commitLocked(tx, &changes)
	}
}

// evict removes a script, if it is there.
func (c *scriptCache) evict(tx *txn.Tx, sha string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.bySHA[sha]; s != nil {
		c.removeLocked(s)
		var changes store.Changes
		changes.Delete(store.Scripts, sha)
		c.commitLocked(tx, &changes)
	}
}

func (c *scriptCache) flush(tx *txn.Tx) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var changes store.Changes
	for s := range c.drainLocked() {
		changes.Delete(store.Scripts, s.name)
	}
	c.commitLocked(tx, &changes, []string{"SCRIPT", "FLUSH"})
}

// drain empties a local cache, and says of each script whether it was pinned.
func (c *scriptCache) drain() map[*script]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.drainLocked()
}

func (c *scriptCache) drainLocked() map[*script]bool {
	pinned := map[*script]bool{}
	for _, s := range c.bySHA {
		pinned[s] = s.evictable == nil
		s.flushed.Store(true)
		c.removeLocked(s)
	}
	return pinned
}

func (c *scriptCache) totals() (scripts int, bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.bySHA), c.bytes
}

func (c *scriptCache) programs() []*program {
	c.mu.Lock()
	defer c.mu.Unlock()
	programs := make([]*program, 0, len(c.bySHA))
	for _, s := range c.bySHA {
		programs = append(programs, &s.program)
	}
	return programs
}

func (c *scriptCache) insertLocked(s *script, pin bool) {
	c.bySHA[s.name] = s
	s.flushed.Store(false)
	c.bytes += int64(len(s.source))
	if !pin {
		s.evictable = c.evictable.PushFront(s)
		c.evictableBytes += len(s.source)
	}
}

func (c *scriptCache) removeLocked(s *script) {
	delete(c.bySHA, s.name)
	c.bytes -= int64(len(s.source))
	if s.evictable != nil {
		c.evictable.Remove(s.evictable)
		c.evictableBytes -= len(s.source)
		s.evictable = nil
	}
}
