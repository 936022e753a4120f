package server

import (
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

const (
	// ownDescriptors is for listeners, the log, RDB files, a link to a primary and the like.
	ownDescriptors = 24
	// spareClosing is how many clients may be closing before they take the places of new ones.
	spareClosing = 8
)

// maxClients returns the setting maxclients, or less if that would leave the rest of the server without descriptors.
func (s *Server) maxClients() int { return min(s.config.Load().MaxClients, s.clientRoom()) }

// clientRoom returns how many descriptors are left for clients.
func (s *Server) clientRoom() int {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return math.MaxInt32
	}
	const leastReserve, mostReserve = maxUnwanted + spareClosing + ownDescriptors, 1024
	limit := int(min(files.Cur, math.MaxInt32))
	reserve := min(max(limit/8, leastReserve), mostReserve) + s.metrics.Descriptors()
	if isClosed(s.loaded) {
		reserve += s.network.loops.Descriptors() + s.cluster.Descriptors() + s.migrator.Connections()
		if s.data.Store != nil {
			reserve += s.data.Store.Descriptors()
		}
	}
	return max(limit-reserve, 1)
}

// admissionLimit returns how many clients may be listed now. It leaves room for those that
// have left the list, but still hold a descriptor.
func (s *Server) admissionLimit() int {
	closing := max(int(s.network.closing.Load())-spareClosing, 0)
	return min(s.config.Load().MaxClients, s.clientRoom()-closing)
}

// roomWhileLoading returns how many clients may connect before the store can say what it needs.
// That is left twice the files that it has, and half of the rest in case it grows.
func (s *Server) roomWhileLoading(cfg *config.Config) int {
	room := s.clientRoom()
	// The store reports what cannot be read.
	_ = filepath.WalkDir(cfg.Path(cfg.StoreDir)+"/", func(string, fs.DirEntry, error) error {
		room -= 2
		return nil
	})
	return min(cfg.MaxClients, max(room/2, 1))
}

// shedClients closes the newest clients, if they hold descriptors that the store has come to need.
func (s *Server) shedClients() {
	room := s.clientRoom()
	if s.clients.len() <= room {
		return
	}
	closed := 0
	for _, c := range slices.Backward(s.clients.all()) {
		if c.is(clientConn) && s.clients.len() > room {
			c.kill()
			closed++
		}
	}
	if closed > 0 {
		s.log.Warn("closed the newest clients to fit the limit on open files: raise ulimit -n", "closed", closed, "maxclients", s.maxClients())
	}
}
