package server

import "github.com/moonsett/moonsett/internal/command"

// describingCommands are those that describe the command table.
func (*Server) describingCommands() []*command.Command { return nil }
