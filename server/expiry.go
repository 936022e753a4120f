package server

import "github.com/moonsett/moonsett/internal/store"

// updateExpiry lets keys be deleted as they expire, unless writes are held back or
// a primary decides that.
func (s *Server) updateExpiry() {
	s.expiryMu.Lock()
	defer s.expiryMu.Unlock()
	s.keyspace.HoldExpiry(s.paused() || s.replication.IsReplica() || s.diskRoom() == store.Exhausted)
}
