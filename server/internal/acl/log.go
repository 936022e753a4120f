package acl

import (
	"slices"
	"sync"
	"time"
)

// A denial is counted with one like it among so many of the latest entries, if
// that is so recent.
const (
	groupAmong  = 10
	groupWithin = time.Minute
)

// A Denial is something that a client was refused.
type Denial struct {
	Reason Reason
	// Context is "toplevel", "multi" or "lua".
	Context string
	Object  string
	User    string
}

// An Entry is a denial that has happened Count times.
type Entry struct {
	Denial
	Count int
	// At and Client describe the latest time.
	At     time.Time
	Client string
}

// A Log keeps the latest denials. It is safe for concurrent use.
type Log struct {
	mu      sync.Mutex
	entries []Entry // the oldest first
}

// Add records a denial, and keeps no more than limit entries.
func (l *Log) Add(denial Denial, client string, limit int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry := Entry{Denial: denial, Count: 1, At: time.Now(), Client: client}
	for i := max(len(l.entries)-groupAmong, 0); i < len(l.entries); i++ {
		if old := l.entries[i]; old.Denial == denial && entry.At.Sub(old.At) <= groupWithin {
			entry.Count += old.Count
			l.entries = slices.Delete(l.entries, i, i+1)
			break
		}
	}
	l.entries = append(l.entries, entry)
	l.entries = l.entries[max(len(l.entries)-limit, 0):]
}

// Latest returns up to n entries, the newest first.
func (l *Log) Latest(n int) []Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	latest := slices.Clone(l.entries[max(len(l.entries)-n, 0):])
	slices.Reverse(latest)
	return latest
}

// Reset removes all entries.
func (l *Log) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
}
