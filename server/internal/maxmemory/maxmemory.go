// Package maxmemory keeps the data within the directive of that name, by evicting keys, and has MEMORY.
package maxmemory

import (
	"strings"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/server/internal/dataset"
	"github.com/moonsett/moonsett/txn"
)

// evictionTime is how long one request evicts before it leaves the rest to others.
const evictionTime = 10 * time.Millisecond

// A Host is the server whose memory is limited.
type Host interface {
	// ClientMemory estimates what the connections take while they are idle.
	ClientMemory() int64
	// KeysAreFrozen reports whether the keys must stay as they are, as on a replica.
	KeysAreFrozen() bool
	// CannotConfirm reports whether a write would be left unconfirmed, for want of replicas.
	CannotConfirm(*config.Config) bool
}

// A Limiter is safe for concurrent use.
type Limiter struct {
	host Host
	data *dataset.Data
	peak atomic.Int64
}

// New returns a limiter of data, which need not be open yet.
func New(host Host, data *dataset.Data) *Limiter { return &Limiter{host: host, data: data} }

// Used is the figure that maxmemory bounds. It is an estimate of what is live, because
// the size of a collected heap would not fall when a key is evicted.
func (l *Limiter) Used() int64 {
	return l.UsedWith(l.data.Totals().Bytes, l.data.Scripts.Totals().Bytes)
}

// UsedWith returns that figure to one who has already summed the bytes of the keys and of the scripts.
func (l *Limiter) UsedWith(keys, scripts int64) int64 { return keys + scripts + l.host.ClientMemory() }

// Peak returns the most that SamplePeak has found since ResetPeak.
func (l *Limiter) Peak() int64 { return l.peak.Load() }

// SamplePeak is for one goroutine to call now and then.
func (l *Limiter) SamplePeak() {
	if used := l.Used(); used > l.peak.Load() {
		l.peak.Store(used)
	}
}

// ResetPeak forgets the samples so far.
func (l *Limiter) ResetPeak() { l.peak.Store(0) }

// EvictionDue returns how keys are evicted, and whether any should be now.
func (l *Limiter) EvictionDue(cfg *config.Config) (how txn.Eviction, due bool) {
	how, evicts := evictionOf(cfg)
	return how, evicts && l.isOver(cfg) && !l.host.CannotConfirm(cfg)
}

// MakeRoom evicts keys until the memory is within maxmemory, and reports false
// if there is nothing left that may go.
func (l *Limiter) MakeRoom(tx *txn.Tx, cfg *config.Config) bool {
	defer tx.ResetSeen(tx.Seen()) // no reply shows what is evicted
	how, evicts := evictionOf(cfg)
	for start := time.Now(); l.isOver(cfg) && time.Since(start) < evictionTime; {
		if evicts && l.host.CannotConfirm(cfg) {
			return true // writes are refused, and reads of a key that had gone would be too
		}
		if !evicts || !tx.Evict(how) {
			return l.host.KeysAreFrozen()
		}
	}
	return true
}

func (l *Limiter) isOver(cfg *config.Config) bool {
	return cfg.MaxMemory > 0 && l.Used() > cfg.MaxMemory
}

// evictionOf returns how keys are evicted, and whether any are.
func evictionOf(cfg *config.Config) (how txn.Eviction, evicts bool) {
	scope, order, evicts := strings.Cut(cfg.MaxMemoryPolicy, "-")
	return txn.Eviction{Policy: keyspace.EvictionPolicy{Volatile: scope == "volatile", Order: order}, Samples: cfg.MaxMemorySamples}, evicts
}
