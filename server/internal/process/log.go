package process

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"sync"

	"github.com/moonsett/moonsett/internal/config"
)

// A Log is where the default log goes.
type Log struct {
	level slog.LevelVar
	file  *logFile // nil for standard output
}

// Open returns the log of a server that was given none. Its handler quotes what
// needs it, so no client's text can end a line or forge a field.
func (l *Log) Open(cfg *config.Config) (*slog.Logger, error) {
	var out io.Writer = os.Stdout
	// Old config files spell out the default.
	if cfg.LogFile != "" && cfg.LogFile != "stdout" {
		file := &logFile{path: cfg.Path(cfg.LogFile)}
		if err := file.reopenLocked(); err != nil {
			return nil, fmt.Errorf("logfile: %w", err)
		}
		l.file, out = file, file
	}
	l.SetLevel(cfg.LogLevel)
	return slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{Level: &l.level, ReplaceAttr: nameVerbose})), nil
}

// SetLevel takes a value of loglevel.
func (l *Log) SetLevel(name string) {
	for _, level := range config.LogLevels {
		if level.Name == name {
			l.level.Set(level.Level)
		}
	}
}

func nameVerbose(_ []string, attr slog.Attr) slog.Attr {
	if attr.Key == slog.LevelKey && attr.Value.Any() == config.LevelVerbose {
		attr.Value = slog.StringValue("VERBOSE")
	}
	return attr
}

// Close closes the file, if there is one. A later line opens it again for a moment.
func (l *Log) Close() error {
	if l.file == nil {
		return nil
	}
	return l.file.close()
}

// A logFile appends to the file at a path, even after logrotate has moved the old one
// away: as with Redis, that takes no signal. It is safe for concurrent use.
type logFile struct {
	path string

	mu sync.Mutex
	// It stays open, so that there is a log when the process is out of descriptors.
	file   *os.File
	opened fs.FileInfo
	closed bool
}

func (f *logFile) reopen() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil // each write opens it
	}
	return f.reopenLocked()
}

func (f *logFile) reopenLocked() error {
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	opened, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	old := f.file
	f.file, f.opened = file, opened
	if old != nil {
		return old.Close()
	}
	return nil
}

// Write also works after close, for the last words of the program.
func (f *logFile) Write(line []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now, err := os.Stat(f.path); f.closed || err != nil || !os.SameFile(now, f.opened) {
		// The old file is better than none.
		reopenErr := f.reopenLocked()
		if f.file == nil {
			return 0, reopenErr
		}
	}
	n, err := f.file.Write(line)
	if f.closed {
		err = errors.Join(err, f.closeLocked())
	}
	return n, err
}

func (f *logFile) close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.closeLocked()
}

func (f *logFile) closeLocked() error {
	file := f.file
	f.file, f.closed = nil, true
	if file == nil {
		return nil
	}
	return file.Close()
}
