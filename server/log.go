package server

import (
	"log/slog"
	"os"

	"github.com/moonsett/moonsett/internal/config"
)

// A logSink is where the default log goes.
type logSink struct {
	level slog.LevelVar
}

// open returns the log of a server that was given none.
func (l *logSink) open(*config.Config) (*slog.Logger, error) {
	return slog.New(slog.NewTextHandler(os.Stdout, &slog.HandlerOptions{Level: &l.level})), nil
}

func (l *logSink) close() error { return nil }

// logSettings says what the operator should know of the settings at the start.
func (s *Server) logSettings(*config.Config) {}
