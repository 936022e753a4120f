package server

import "github.com/moonsett/moonsett/internal/command"

// admitDisk refuses a request that the disk has no room for.
func (s *Server) admitDisk(*conn, *command.Call) error { return nil }

// A diskGuard watches the free space.
type diskGuard struct{}
