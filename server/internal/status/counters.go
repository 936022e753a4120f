package status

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

// Counters count what a server does, until CONFIG RESETSTAT. They are safe for concurrent use.
type Counters struct {
	Connections, RejectedConnections atomic.Int64
	FailedHandshakes, EvictedClients atomic.Int64
	InputBytes, OutputBytes          atomic.Int64

	commands         []commandCounters // by the command's ID
	expired, evicted atomic.Int64
	errorReplies     atomic.Int64
	opsPerSecond     atomic.Int64

	mu     sync.Mutex
	errors map[string]int64 // by code
	// What the keyspace had counted at the last reset.
	oldHits, oldMisses int64
	// When opsPerSecond was last worked out, and the calls until then.
	sampledAt    time.Time
	sampledCalls int64
}

type commandCounters struct {
	calls, nanos, rejected, failed atomic.Int64
}

// NewCounters returns counters for the commands of a table.
func NewCounters(table *command.Table) *Counters {
	return &Counters{commands: make([]commandCounters, table.IDs()), errors: map[string]int64{}, sampledAt: time.Now()}
}

// CountCall counts a call that has run. err may be nil.
func (c *Counters) CountCall(cmd *command.Command, took time.Duration, err error) {
	counts := &c.commands[cmd.ID]
	counts.calls.Add(1)
	counts.nanos.Add(int64(took))
	if err != nil {
		c.CountFailure(cmd, err)
	}
}

// CountFailure counts the error of a call that has been counted already.
func (c *Counters) CountFailure(cmd *command.Command, err error) {
	c.commands[cmd.ID].failed.Add(1)
	if _, counted := errors.AsType[command.Relayed](err); !counted {
		c.countError(err)
	}
}

// CountRejection counts a call that was not admitted. cmd is nil if there is no such command.
func (c *Counters) CountRejection(cmd *command.Command, err error) {
	if cmd != nil {
		c.commands[cmd.ID].rejected.Add(1)
	}
	c.countError(err)
}

func (c *Counters) countError(err error) {
	const maxCode = 32
	code, _, found := strings.Cut(err.Error(), " ")
	if !found || len(code) > maxCode || !command.IsPlainWord(code) || strings.ContainsAny(code, ":,=#") {
		code = "ERR"
	}
	c.errorReplies.Add(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.errors[code] > 0 || len(c.errors) < maxErrorCodes {
		c.errors[strings.Clone(code)]++
	}
}

// CountEdits counts the keys that a commit has expired or evicted.
func (c *Counters) CountEdits(edits []keyspace.Edit) {
	for i := range edits {
		switch edits[i].Kind {
		case keyspace.Expired:
			c.expired.Add(1)
		case keyspace.Evicted:
			c.evicted.Add(1)
		}
	}
}

// SampleRate works out the calls a second, if a second has passed since it last did.
func (c *Counters) SampleRate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if elapsed := time.Since(c.sampledAt); elapsed >= time.Second {
		calls := c.totalCalls()
		c.opsPerSecond.Store(int64(float64(max(calls-c.sampledCalls, 0)) / elapsed.Seconds()))
		c.sampledAt, c.sampledCalls = time.Now(), calls
	}
}

func (c *Counters) totalCalls() (n int64) {
	for i := range c.commands {
		n += c.commands[i].calls.Load()
	}
	return n
}

// Reset sets all counters to zero, and counts the lookups of ks from now on.
func (c *Counters) Reset(ks *keyspace.Keyspace) {
	counters := []*atomic.Int64{
		&c.Connections, &c.RejectedConnections, &c.FailedHandshakes, &c.EvictedClients, &c.InputBytes, &c.OutputBytes,
		&c.expired, &c.evicted, &c.errorReplies, &c.opsPerSecond,
	}
	for i := range c.commands {
		each := &c.commands[i]
		counters = append(counters, &each.calls, &each.nanos, &each.rejected, &each.failed)
	}
	for _, counter := range counters {
		counter.Store(0)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.errors)
	c.oldHits, c.oldMisses = ks.Lookups()
}

// Counts are the values of Counters at one moment.
type Counts struct {
	Connections, RejectedConnections int64
	FailedHandshakes, EvictedClients int64
	InputBytes, OutputBytes          int64
	Calls, CallsPerSecond            int64
	ErrorReplies                     int64
	ExpiredKeys, EvictedKeys         int64
	Hits, Misses                     int64
	// Errors is by code.
	Errors map[string]int64
}

// Read returns the counts, with the lookups of ks among them.
func (c *Counters) Read(ks *keyspace.Keyspace) Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	hits, misses := ks.Lookups()
	return Counts{
		Connections: c.Connections.Load(), RejectedConnections: c.RejectedConnections.Load(),
		FailedHandshakes: c.FailedHandshakes.Load(), EvictedClients: c.EvictedClients.Load(),
		InputBytes: c.InputBytes.Load(), OutputBytes: c.OutputBytes.Load(),
		Calls: c.totalCalls(), CallsPerSecond: c.opsPerSecond.Load(),
		ErrorReplies: c.errorReplies.Load(), Errors: maps.Clone(c.errors),
		ExpiredKeys: c.expired.Load(), EvictedKeys: c.evicted.Load(),
		Hits: hits - c.oldHits, Misses: misses - c.oldMisses,
	}
}

// CommandCounts are the counts of one command.
type CommandCounts struct {
	Name                    string
	RunsScript              bool
	Calls, Rejected, Failed int64
	Time                    time.Duration
}

// ReadCommands returns the counts of those of the table's commands that have any.
func (c *Counters) ReadCommands(table *command.Table) (all []CommandCounts) {
	for _, cmd := range table.All() {
		each := &c.commands[cmd.ID]
		counts := CommandCounts{
			Name: cmd.Name, RunsScript: cmd.FlagsOf != nil, Time: time.Duration(each.nanos.Load()),
			Calls: each.calls.Load(), Rejected: each.rejected.Load(), Failed: each.failed.Load(),
		}
		if counts.Calls+counts.Rejected+counts.Failed > 0 {
			all = append(all, counts)
		}
	}
	return all
}
