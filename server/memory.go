package server

import (
	"errors"
	"runtime/debug"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// evictionTime is how long one request evicts before it leaves the rest to others.
const evictionTime = 10 * time.Millisecond

var errOOM = errors.New("OOM command not allowed when used memory > 'maxmemory'.")

// dataTotals adds up all databases.
func (s *Server) dataTotals() (sum keyspace.Totals) {
	for db := range s.keyspace.Databases() {
		t := s.keyspace.Totals(db)
		sum.Keys = sum.Keys + t.Keys
		sum.Volatile = sum.Volatile + t.Volatile
		sum.Bytes = sum.Bytes + t.Bytes
	}
	return sum
}

// usedMemory is the figure that maxmemory bounds. It is an estimate of what is
// live, because the size of a collected heap would not fall when a key is evicted.
func (s *Server) usedMemory() int64 {
	return s.dataTotals().Bytes + s.scripts.Totals().Bytes + connOverhead*int64(s.clients.len())
}

// admitMemory makes room for a request, and refuses one that could take more if
// there is none. It gives the call the limits that a cap on memory leaves.
func (s *Server) admitMemory(c *conn, call *command.Call) error {
	// Those that manage the server see the settings as they were given.
	if !call.Command.Is(command.Admin) {
		call.Config = s.network.limits.fit(call.Config)
	}
	if call.Config.MaxMemory == 0 {
		c.outOfMemory = false
		return nil
	}
	grows := false
	switch call.Source {
	case command.FromClient:
		c.outOfMemory = !s.makeRoom(c.tx, call.Config)
		c.takePushes() // invalidations of what was evicted
		grows = c.flagsOf(call)&command.DenyOOM != 0 || c.multi != nil && !call.Command.Is(command.Control)
	case command.FromScript:
		grows = call.Command.Is(command.DenyOOM) && !call.Begun
	}
	if c.outOfMemory && grows {
		return errOOM
	}
	return nil
}

// evictionOf returns how keys are evicted, and whether any are.
func evictionOf(cfg *config.Config) (how txn.Eviction, evicts bool) {
	scope, order, evicts := strings.Cut(cfg.MaxMemoryPolicy, "-")
	return txn.Eviction{Policy: keyspace.EvictionPolicy{Volatile: scope == "volatile", Order: order}, Samples: cfg.MaxMemorySamples}, evicts
}

func (s *Server) overMaxMemory(cfg *config.Config) bool {
	return cfg.MaxMemory > 0 && s.usedMemory() > cfg.MaxMemory
}

// evictionDue is what the holder of a busy slot goes by.
func (s *Server) evictionDue() (how txn.Eviction, due bool) {
	cfg := s.config.Load()
	how, evicts := evictionOf(cfg)
	return how, evicts && s.overMaxMemory(cfg) && !s.cannotConfirm(cfg)
}

// makeRoom evicts keys until the memory is within maxmemory, and reports false
// if there is nothing left that may go.
func (s *Server) makeRoom(tx *txn.Tx, cfg *config.Config) bool {
	defer tx.Unsee(tx.Seen()) // no reply shows what is evicted
	how, evicts := evictionOf(cfg)
	for start := time.Now(); s.overMaxMemory(cfg) && time.Since(start) < evictionTime; {
		if evicts && s.cannotConfirm(cfg) {
			return true // writes are refused, and reads of a key that had gone would be too
		}
		if !evicts || !tx.Evict(how) {
			return s.paused() || s.replication.IsReplica() // its keys must stay as they are
		}
	}
	return true
}

func (s *Server) memoryCommand() *command.Command {
	return &command.Command{
		Name: "memory", Arity: -2, Summary: "Describes the use of memory.",
		Subcommands: []*command.Command{
			{
				Name: "usage", Arity: -3, Flags: command.ReadOnly | command.Peek | command.Nondeterministic, Run: memoryUsage,
				Keys:   []command.KeySpec{command.Key(2, command.RO)},
				Syntax: "key [SAMPLES count]", Summary: "Estimates the bytes that a key takes. It needs no samples.",
			},
			{
				Name: "stats", Arity: 2, Flags: command.Nondeterministic, Run: s.memoryStats,
				Summary: "Breaks down the memory in use.",
			},
			{
				Name: "purge", Arity: 2, Run: memoryPurge,
				Summary: "Collects garbage, and gives free memory back to the system.",
			},
		},
	}
}

func memoryUsage(call *command.Call) error {
	for args := call.Args[3:]; len(args) > 0; args = args[2:] {
		if len(args) < 2 || command.Keyword(args[0]) != "SAMPLES" {
			return command.ErrSyntax
		}
		if n, err := command.ParseInt(args[1]); err != nil {
			return err
		} else if n < 0 {
			return command.ErrSyntax
		}
	}
	p, ok := call.DB().Profile(call.Args[2])
	if !ok {
		return call.Null()
	}
	return call.Int(int(p.Bytes))
}

func (s *Server) memoryStats(call *command.Call) error {
	data, used := s.dataTotals(), s.usedMemory()
	fields := []struct {
		name  string
		value int64
	}{
		{"peak.allocated", max(s.stats.peakMemory.Load(), used)},
		{"total.allocated", used},
		{"clients.normal", connOverhead * int64(s.clients.len())},
		{"lua.caches", s.scripts.Totals().Bytes},
		{"overhead.total", used - data.Bytes},
		{"keys.count", data.Keys},
		{"keys.bytes-per-key", data.Bytes / max(data.Keys, 1)},
		{"dataset.bytes", data.Bytes},
	}
	call.Reply.Map(len(fields))
	for _, f := range fields {
		call.Reply.Bulk(f.name)
		call.Reply.Int(f.value)
	}
	return nil
}

func memoryPurge(call *command.Call) error {
	debug.FreeOSMemory()
	return call.OK()
}
