package server

import (
	"context"

	"github.com/moonsett/moonsett/internal/command"
)

// A saver writes RDB files.
type saver struct{}

func (*Server) saveCommands() []*command.Command { return nil }

// importAtFirstStart runs once the data is loaded, before any client is served.
func (*Server) importAtFirstStart() error { return nil }

// saveOnSchedule runs until ctx is done.
func (*Server) saveOnSchedule(context.Context) {}

// saveAtShutdown runs when the last client has gone. choice is what SHUTDOWN was
// given: "SAVE", "NOSAVE" or "". Close gives "NOSAVE".
func (*Server) saveAtShutdown(string) error { return nil }

func (s *Server) persistenceInfo(t *infoText) {
	t.add("loading", false)
	t.add("aof_enabled", s.store != nil)
}
