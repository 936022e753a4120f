package server

import (
	"context"
	"time"
)

const upkeepInterval = 100 * time.Millisecond

// upkeep does the periodic work that no request may be there to prompt.
func (s *Server) upkeep(ctx context.Context) {
	if s.store != nil {
		// A start or a stop must not hang on a full disk.
		s.store.SetPatient(true)
		defer s.store.SetPatient(false)
	}
	tx := s.txns.NewTx()
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	lastSample, lastCalls := time.Now(), int64(0)
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		s.watchDisk()
		s.makeRoom(tx, s.config.Load())
		s.expireLocalKeys(tx)
		if used := s.usedMemory(); used > s.stats.peakMemory.Load() {
			s.stats.peakMemory.Store(used)
		}
		if elapsed := time.Since(lastSample); elapsed >= time.Second {
			calls := s.stats.totalCalls()
			s.stats.opsPerSecond.Store(int64(float64(max(calls-lastCalls, 0)) / elapsed.Seconds()))
			lastSample, lastCalls = time.Now(), calls
		}
	}
}
