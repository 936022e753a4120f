package server

import (
	"cmp"
	"os"
	"os/signal"
	"runtime/metrics"
	"sync"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/server/internal/memlimit"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/server/internal/process"
)

// loadReportInterval is how often a start says that it is still loading.
const loadReportInterval = time.Second

// runService takes a server from its start to its end, and tells the supervisor, if
// there is one, how far it is.
func runService(setup setup, supervisor process.Supervisor) error {
	memlimit.FitHeapToCap()
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, os.Interrupt)
	defer signal.Stop(signals)
	hangups := process.CatchHangups()

	s, err := newServer(setup)
	if err != nil {
		return err
	}
	process.LogFatalCauses(s.log, setup.config)
	_, isDaemon := supervisor.(*process.Parent)
	defer s.logSink.ReopenOn(hangups, s.log, setup.config, isDaemon)()
	s.workers.Start(func() { memlimit.TuneCollector(s.draining, s.config.Load, s.reconfigured) })
	if kind := setup.config.Supervised; supervisor == nil && kind != "no" && kind != "auto" {
		s.log.Warn("supervised has no effect, because that supervisor did not start the server", "supervised", kind)
	}
	if err = s.serveAsService(supervisor, signals); err == nil {
		s.log.Info("stopped")
	} else if setup.config.LogFile != "" {
		// Whoever reads the file may never see standard error.
		s.log.Error("stopped", "error", err)
	}
	return err
}

func (s *Server) serveAsService(supervisor process.Supervisor, signals <-chan os.Signal) error {
	// A port that is taken must not cost a load, nor an import that cannot be repeated.
	listeners, err := s.network.transport.Listen()
	if err != nil {
		return s.end(err)
	}
	defer netio.CloseAll(listeners)
	pid := process.NewPidFile(s.config.Load(), s.log)
	defer pid.Remove()
	if !pid.IsTaken() {
		pid.Write()
	}
	s.serveWhileLoading(listeners)
	s.tell(supervisor, process.Loading)
	if started, err := s.startUnless(signals); !started {
		return err
	}
	pid.Write()

	go s.stopOn(signals)
	var telling sync.WaitGroup
	defer telling.Wait()
	telling.Go(func() {
		<-s.network.serving
		s.tell(supervisor, process.Ready)
		<-s.draining.Done()
		s.tell(supervisor, process.Stopping)
	})
	return cmp.Or(s.serve(listeners...), s.Close())
}

// startUnless loads the data, and gives up at a signal. The process must then exit, which
// harms a load no more than a crash would.
func (s *Server) startUnless(signals <-chan os.Signal) (started bool, err error) {
	outcome := make(chan error, 1)
	go func() { outcome <- s.start() }()
	ticker := time.NewTicker(loadReportInterval)
	defer ticker.Stop()
	for {
		select {
		case err := <-outcome:
			return err == nil, err
		case <-ticker.C:
			heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
			metrics.Read(heap)
			s.log.Info("still loading", "for", time.Since(s.started).Round(time.Second), "heap-mb", heap[0].Value.Uint64()>>20)
		case sig := <-signals:
			s.log.Info("giving up the load", "signal", sig.String())
			return false, nil
		}
	}
}

// stopOn shuts down at the first signal, and loses patience at the second.
func (s *Server) stopOn(signals <-chan os.Signal) {
	for _, stop := range []func(){s.shutDownSoon, s.abort} {
		select {
		case sig := <-signals:
			s.log.Info("shutting down", "signal", sig.String())
			stop()
		case <-s.done:
			return
		}
	}
}

// tell does nothing without a supervisor.
func (s *Server) tell(supervisor process.Supervisor, reached process.State) {
	if supervisor == nil {
		return
	}
	if err := supervisor.Tell(reached); err != nil {
		s.log.Warn("cannot tell whoever started the server how far it is", "error", err)
	}
}
