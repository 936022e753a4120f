package server

import (
	"errors"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// maxErrorCodes bounds errorstats, since scripts can make up any number of codes.
const maxErrorCodes = 128

// stats are the counters behind INFO. They are safe for concurrent use.
type stats struct {
	commands []commandStats // by the command's ID

	connections             atomic.Int64
	rejectedConnections     atomic.Int64
	failedHandshakes        atomic.Int64
	evictedClients          atomic.Int64
	inputBytes, outputBytes atomic.Int64
	expired, evicted        atomic.Int64
	errorReplies            atomic.Int64
	peakMemory              atomic.Int64
	opsPerSecond            atomic.Int64
	// changes counts edits since the start, and is not reset.
	changes atomic.Int64

	mu     sync.Mutex
	errors map[string]int64 // by code
	// What the keyspace had counted at the last reset.
	oldHits, oldMisses int64
}

type commandStats struct {
	calls, nanos, rejected, failed atomic.Int64
}

func (s *stats) countCall(cmd *command.Command, took time.Duration, err error) {
	counts := &s.commands[cmd.ID]
	counts.calls.Add(1)
	counts.nanos.Add(int64(took))
	if err != nil {
		s.countFailure(cmd, err)
	}
}

func (s *stats) countFailure(cmd *command.Command, err error) {
	s.commands[cmd.ID].failed.Add(1)
	if _, counted := errors.AsType[command.Relayed](err); !counted {
		s.countError(err)
	}
}

// countRejection takes nil for a command that does not exist.
func (s *stats) countRejection(cmd *command.Command, err error) {
	if cmd != nil {
		s.commands[cmd.ID].rejected.Add(1)
	}
	s.countError(err)
}

func (s *stats) countError(err error) {
	const maxCode = 32
	code, _, found := strings.Cut(err.Error(), " ")
	if !found || len(code) > maxCode || !isPlainWord(code) || strings.ContainsAny(code, ":,=#") {
		code = "ERR"
	}
	s.errorReplies.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.errors == nil {
		s.errors = map[string]int64{}
	}
	if s.errors[code] > 0 || len(s.errors) < maxErrorCodes {
		s.errors[strings.Clone(code)]++
	}
}

func (s *stats) countEdits(edits []keyspace.Edit) {
	s.changes.Add(int64(len(edits)))
	for i := range edits {
		switch edits[i].Kind {
		case keyspace.Expired:
			s.expired.Add(1)
		case keyspace.Evicted:
			s.evicted.Add(1)
		}
	}
}

func (s *stats) totalCalls() (n int64) {
	for i := range s.commands {
		n += s.commands[i].calls.Load()
	}
	return n
}

func (s *stats) errorCounts() map[string]int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.errors)
}

// lookups returns the keyspace's hits and misses since the last reset.
func (s *stats) lookups(ks *keyspace.Keyspace) (hits, misses int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	hits, misses = ks.Lookups()
	return hits - s.oldHits, misses - s.oldMisses
}

func (s *stats) reset(ks *keyspace.Keyspace) {
	counters := []*atomic.Int64{
		&s.connections, &s.inputBytes, &s.outputBytes, &s.expired, &s.evicted, &s.errorReplies, &s.peakMemory, &s.opsPerSecond,
		&s.rejectedConnections, &s.failedHandshakes, &s.evictedClients,
	}
	for i := range s.commands {
		c := &s.commands[i]
		counters = append(counters, &c.calls, &c.nanos, &c.rejected, &c.failed)
	}
	for _, counter := range counters {
		counter.Store(0)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.errors = nil
	s.oldHits, s.oldMisses = ks.Lookups()
}
