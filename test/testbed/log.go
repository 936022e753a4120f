package testbed

import (
	"strings"
	"sync"
)

// A Log is text that a test can read while an embedded server writes it.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Count returns how often s has been logged.
func (l *Log) Count(s string) int { return strings.Count(l.String(), s) }
