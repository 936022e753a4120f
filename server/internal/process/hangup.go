package process

import (
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

// CatchHangups keeps SIGHUP from ending the process, for as long as that lasts. So it does
// with SIGPIPE, which the log would raise once the hangup has ended its reader.
func CatchHangups() <-chan os.Signal {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return hangups
}

// ReopenOn opens logfile anew at each hangup, until stop is called.
func (l *Log) ReopenOn(hangups <-chan os.Signal, log *slog.Logger, cfg *config.Config, isDaemon bool) (stop func()) {
	stopped := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-hangups:
				l.reopen(log, cfg, isDaemon)
			case <-stopped:
				return
			}
		}
	})
	return func() {
		close(stopped)
		running.Wait()
	}
}

func (l *Log) reopen(log *slog.Logger, cfg *config.Config, isDaemon bool) {
	if l.file == nil {
		log.Info("ignoring SIGHUP, since there is no logfile to reopen")
		return
	}
	err := l.file.reopen()
	if err == nil && isDaemon {
		err = logCrashes(cfg)
	}
	if err != nil {
		log.Warn("cannot reopen the log", "error", err)
		return
	}
	log.Info("reopened the log")
}
