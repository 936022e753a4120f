package server

import (
	"os"
	"os/signal"
	"sync"
	"syscall"
)

// catchHangups keeps SIGHUP from ending the process, for as long as that lasts. So it does
// with SIGPIPE, which the log would raise once the hangup has ended its reader.
func catchHangups() <-chan os.Signal {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return hangups
}

// reopenLogOn opens logfile anew at each hangup, until stop is called.
func (s *Server) reopenLogOn(hangups <-chan os.Signal, isDaemon bool) (stop func()) {
	stopped := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-hangups:
				s.reopenLog(isDaemon)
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

func (s *Server) reopenLog(isDaemon bool) {
	if s.logSink.file == nil {
		s.log.Info("ignoring SIGHUP, since there is no logfile to reopen")
		return
	}
	err := s.logSink.file.reopen()
	if err == nil && isDaemon {
		err = logCrashes(s.config.Load())
	}
	if err != nil {
		s.log.Warn("cannot reopen the log", "error", err)
		return
	}
	s.log.Info("reopened the log")
}
