package server

import (
	"cmp"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/signal"
	"runtime/metrics"
	"sync"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// loadReportInterval is how often a start says that it is still loading.
const loadReportInterval = time.Second

// runService takes a server from its start to its end, and tells the watcher, if
// there is one, how far it is.
func runService(setup setup, w watcher) error {
	fitHeapToCap()
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, os.Interrupt)
	defer signal.Stop(signals)
	hangups := catchHangups()

	s, err := newServer(setup)
	if err != nil {
		return err
	}
	log.SetOutput(lastWordsRelay{s, log.Writer()})
	_, isDaemon := w.(*parent)
	defer s.reopenLogOn(hangups, isDaemon)()
	s.workers.Start(func() { s.tendHeap(s.draining) })
	if kind := setup.config.Supervised; w == nil && kind != "no" && kind != "auto" {
		s.log.Warn("supervised has no effect, because that supervisor did not start the server", "supervised", kind)
	}
	if err = s.serveAsService(w, signals); err == nil {
		s.log.Info("stopped")
	} else if setup.config.LogFile != "" {
		// Whoever reads the file may never see standard error.
		s.log.Error("stopped", "error", err)
	}
	return err
}

// A lastWordsRelay takes Go's standard log. If the store is about to end the process through
// that, it tells the cause as any other stop does.
type lastWordsRelay struct {
	srv *Server
	io.Writer
}

func (r lastWordsRelay) Write(message []byte) (int, error) {
	cause, ok := store.LastWords(string(message))
	if !ok {
		return r.Writer.Write(message)
	}
	if r.srv.config.Load().LogFile != "" {
		r.srv.log.Error("stopped", "error", "store-dir: "+cause)
	}
	_, err := fmt.Fprintln(os.Stderr, "moonsett: store-dir:", cause)
	return len(message), err
}

func (s *Server) serveAsService(w watcher, signals <-chan os.Signal) error {
	// A port that is taken must not cost a load, nor an import that cannot be repeated.
	listeners, err := s.listen()
	if err != nil {
		return s.end(err)
	}
	defer closeAll(listeners)
	pid := newPidFile(s.config.Load(), s.log)
	defer pid.remove()
	if !pid.isTaken() {
		pid.write()
	}
	s.openLobby(listeners)
	s.tell(w, loading)
	if started, err := s.startUnless(signals); !started {
		return err
	}
	pid.write()

	go s.stopOn(signals)
	var telling sync.WaitGroup
	defer telling.Wait()
	telling.Go(func() {
		<-s.serving
		s.tell(w, ready)
		<-s.draining.Done()
		s.tell(w, stopping)
	})
	return cmp.Or(s.serve(listeners...), s.Close())
}

// startUnless is start, but gives up at a signal. The process must then exit, which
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

func closeAll(listeners []net.Listener) {
	for _, l := range listeners {
		_ = l.Close() // the server may have closed it
	}
}
