package process

import (
	"errors"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

// A PidFile holds the process's id while it runs. As in Redis, the server does
// without one that cannot be written.
type PidFile struct {
	path  string // "" for none
	log   *slog.Logger
	tried bool
}

// NewPidFile returns the file that pidfile names, if any. It writes nothing yet.
func NewPidFile(cfg *config.Config, log *slog.Logger) *PidFile {
	if cfg.PidFile == "" {
		return new(PidFile)
	}
	return &PidFile{path: cfg.Path(cfg.PidFile), log: log}
}

// holder returns the id in the file, or 0.
func (f *PidFile) holder() int {
	text, _ := os.ReadFile(f.path) // one that cannot be read names nobody
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

// IsTaken reports whether the file names a running process. That may be a server
// on the same data, which must keep its file when this one fails to start.
func (f *PidFile) IsTaken() bool {
	pid := f.holder()
	return pid > 0 && !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
}

// Write puts the id in the file. It does nothing the second time.
func (f *PidFile) Write() {
	if f.path == "" || f.tried {
		return
	}
	f.tried = true
	if err := os.WriteFile(f.path, []byte(strconv.Itoa(os.Getpid())+"\n"), 0o644); err != nil {
		f.log.Warn("cannot write the pidfile", "error", err)
	}
}

// Remove deletes the file, unless a later server has written it.
func (f *PidFile) Remove() {
	if f.holder() == os.Getpid() {
		_ = os.Remove(f.path) // one that is left names no running process
	}
}
