package server

import (
	"errors"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

// A pidFile holds the process's id while it runs. As in Redis, the server does
// without one that cannot be written.
type pidFile struct {
	path  string // "" for none
	log   *slog.Logger
	tried bool
}

func newPidFile(cfg *config.Config, log *slog.Logger) *pidFile {
	if cfg.PidFile == "" {
		return new(pidFile)
	}
	return &pidFile{path: cfg.Path(cfg.PidFile), log: log}
}

// holder returns the id in the file, or 0.
func (f *pidFile) holder() int {
	text, _ := os.ReadFile(f.path) // one that cannot be read names nobody
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

// isTaken reports whether the file names a running process. That may be a server
// on the same data, which must keep its file when this one fails to start.
func (f *pidFile) isTaken() bool {
	pid := f.holder()
	return pid > 0 && !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
}

// write does nothing the second time.
func (f *pidFile) write() {
	if f.path == "" || f.tried {
		return
	}
	f.tried = true
	if err := os.WriteFile(f.path, []byte(strconv.Itoa(os.Getpid())+"\n"), 0o644); err != nil {
		f.log.Warn("cannot write the pidfile", "error", err)
	}
}

// remove spares a file that a later server has written.
func (f *pidFile) remove() {
	if f.holder() == os.Getpid() {
		_ = os.Remove(f.path) // one that is left names no running process
	}
}
