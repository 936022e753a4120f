package server

import (
	"context"
	"time"
)

// updateExpiry lets keys be deleted as they expire, unless writes are held back or
// a primary decides that. Reads must not have to wait for a full disk either.
func (s *Server) updateExpiry() {
	s.expiryMu.Lock()
	defer s.expiryMu.Unlock()
	s.data.Keyspace.HoldExpiry(host{s}.KeysAreFrozen() || s.disk.Exhausted())
}

const upkeepInterval = 100 * time.Millisecond

// upkeep does the periodic work that no request may be there to prompt.
func (s *Server) upkeep(ctx context.Context) {
	if st := s.data.Store; st != nil {
		// A start or a stop must not hang on a full disk.
		st.SetWaitForRoom(true)
		defer st.SetWaitForRoom(false)
	}
	tx := s.data.Txns.NewTx()
	s.data.Txns.Cron.Every(ctx, upkeepInterval, func() {
		if s.disk.Watch(s.config.Load()) {
			s.updateExpiry()
		}
		s.memory.MakeRoom(tx, s.config.Load())
		s.replicaExpiry.Round(tx)
		s.memory.SamplePeak()
		s.counters.SampleRate()
	})
}
