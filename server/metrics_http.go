package server

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime/pprof"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/connlimit"
	"github.com/moonsett/moonsett/txn/command"
)

// maxMetricsConns bounds the connections to metrics-port, on all addresses together.
const maxMetricsConns = 16

// A metricsServer serves metrics-port, from before the data is loaded until after
// it is closed. Without that setting it stays zero, and does nothing.
type metricsServer struct {
	http      *http.Server
	conns     connlimit.Set
	accepting sync.WaitGroup
	latency   *prometheus.HistogramVec
}

// observe counts how long a call ran. It is small enough to be inlined.
func (m *metricsServer) observe(cmd *command.Command, took time.Duration) {
	if m.latency != nil {
		m.record(cmd.Name, took)
	}
}

func (m *metricsServer) record(name string, took time.Duration) {
	m.latency.WithLabelValues(name).Observe(took.Seconds())
}

func (m *metricsServer) close() {
	if m.http != nil {
		_ = m.http.Close() // it holds nothing that could be lost
		m.accepting.Wait()
	}
}

func (s *Server) serveMetrics(cfg *config.Config) error {
	if cfg.MetricsPort == 0 {
		return nil
	}
	m := &s.metrics
	m.conns.Max = maxMetricsConns
	m.latency = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "moonsett_command_seconds",
		Help:    "How long calls ran, without their waits for keys and for the disk.",
		Buckets: []float64{3e-6, 10e-6, 30e-6, 100e-6, 300e-6, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10},
	}, []string{"command"})
	errorLog := slog.NewLogLogger(s.log.Handler(), slog.LevelWarn)
	m.http = &http.Server{
		Handler: s.metricsRoutes(cfg, errorLog), ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: maxProfileTime + time.Minute, IdleTimeout: 2 * time.Minute,
		ConnState: func(nc net.Conn, state http.ConnState) { nc.(*connlimit.Conn).SetBusy(state == http.StateActive) },
	}
	for _, bind := range cfg.Bind {
		host, optional := strings.CutPrefix(bind, "-")
		l, err := listenTCP(host, cfg.MetricsPort)
		if optional && err != nil && !errors.Is(err, syscall.EADDRINUSE) {
			continue // the clients' port warns of it
		} else if err != nil {
			return fmt.Errorf("bind %s, metrics-port %d: %w", host, cfg.MetricsPort, err)
		}
		s.log.Info("serving metrics", "address", l.Addr().String())
		m.accepting.Go(func() {
			if err := m.http.Serve(m.conns.Listen(l)); !errors.Is(err, http.ErrServerClosed) {
				s.log.Error("no longer serving metrics", "error", err)
			}
		})
	}
	return nil
}

func (s *Server) metricsRoutes(cfg *config.Config, errorLog promhttp.Logger) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{s}, s.metrics.latency,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog: errorLog, ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 8,
	}))
	routes.Handle("GET /healthz", probe(func() error { return nil }))
	routes.Handle("GET /readyz", probe(s.readiness))
	if cfg.MetricsPprof {
		// Not net/http/pprof, which shows the command line and so its passwords,
		// and adds itself to the default mux of any program that embeds the server.
		routes.HandleFunc("GET /debug/pprof/profile", serveCPUProfile)
		routes.HandleFunc("GET /debug/pprof/{name}", serveProfile)
	}
	return routes
}

// readiness returns why clients should not be sent to the server, if so.
func (s *Server) readiness() error {
	switch {
	case s.draining.Err() != nil:
		return errors.New("shutting down")
	case !isClosed(s.loaded):
		return errors.New("loading")
	case !isClosed(s.serving):
		return errors.New("not listening")
	case s.replication.IsReplica() && s.replication.IsStale() && !s.config.Load().ReplicaServeStaleData:
		return errStale
	}
	return s.clusterReady()
}

func probe(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok") // nobody is left to tell
	}
}

const maxProfileTime = 2 * time.Minute

func serveCPUProfile(w http.ResponseWriter, r *http.Request) {
	length, err := time.ParseDuration(cmp.Or(r.FormValue("seconds"), "30") + "s")
	if err != nil || length <= 0 || length > maxProfileTime {
		http.Error(w, fmt.Sprintf("seconds must be above 0, and at most %.0f", maxProfileTime.Seconds()), http.StatusBadRequest)
		return
	}
	if err := pprof.StartCPUProfile(w); err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	defer pprof.StopCPUProfile()
	select {
	case <-time.After(length):
	case <-r.Context().Done():
	}
}

func serveProfile(w http.ResponseWriter, r *http.Request) {
	profile := pprof.Lookup(r.PathValue("name"))
	if profile == nil {
		http.NotFound(w, r)
		return
	}
	asText, _ := strconv.Atoi(r.FormValue("debug")) // or else it is not wanted
	_ = profile.WriteTo(w, asText)                  // nobody is left to tell
}
