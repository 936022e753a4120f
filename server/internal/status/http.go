package status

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
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/txn/command"
)

// maxMetricsConns bounds the connections to metrics-port, on all addresses together.
const maxMetricsConns = 16

// An Endpoint serves metrics-port, from before the data is loaded until after it is
// closed. The zero value is that of a server without the setting, and does nothing.
type Endpoint struct {
	http      *http.Server
	conns     connlimit.Set
	accepting sync.WaitGroup
	latency   *prometheus.HistogramVec
}

// Observe counts how long a call ran. It is small enough to be inlined.
func (e *Endpoint) Observe(cmd *command.Command, took time.Duration) {
	if e.latency != nil {
		e.record(cmd.Name, took)
	}
}

func (e *Endpoint) record(name string, took time.Duration) {
	e.latency.WithLabelValues(name).Observe(took.Seconds())
}

// Descriptors returns how many its connections may take.
func (e *Endpoint) Descriptors() int { return e.conns.Max }

// Close stops the serving, and drops the connections.
func (e *Endpoint) Close() {
	if e.http != nil {
		_ = e.http.Close() // it holds nothing that could be lost
		e.accepting.Wait()
	}
}

// Serve listens on metrics-port, if that is set. ready returns why clients should not be sent to
// the server, if so. Close must follow, even after a failure.
func (e *Endpoint) Serve(cfg *config.Config, take Source, ready func() error, log *slog.Logger) error {
	if cfg.MetricsPort == 0 {
		return nil
	}
	e.conns.Max = maxMetricsConns
	e.latency = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "moonsett_command_seconds",
		Help:    "How long calls ran, without their waits for keys and for the disk.",
		Buckets: []float64{3e-6, 10e-6, 30e-6, 100e-6, 300e-6, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10},
	}, []string{"command"})
	errorLog := slog.NewLogLogger(log.Handler(), slog.LevelWarn)
	e.http = &http.Server{
		Handler: e.routes(cfg, take, ready, errorLog), ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: maxProfileTime + time.Minute, IdleTimeout: 2 * time.Minute,
		ConnState: func(nc net.Conn, state http.ConnState) { nc.(*connlimit.Conn).SetBusy(state == http.StateActive) },
	}
	for _, bind := range cfg.Bind {
		host, optional := strings.CutPrefix(bind, "-")
		l, err := netio.ListenTCP(host, cfg.MetricsPort)
		if optional && err != nil && !errors.Is(err, syscall.EADDRINUSE) {
			continue // the clients' port warns of it
		} else if err != nil {
			return fmt.Errorf("bind %s, metrics-port %d: %w", host, cfg.MetricsPort, err)
		}
		log.Info("serving metrics", "address", l.Addr().String())
		e.accepting.Go(func() {
			if err := e.http.Serve(e.conns.Listen(l)); !errors.Is(err, http.ErrServerClosed) {
				log.Error("no longer serving metrics", "error", err)
			}
		})
	}
	return nil
}

func (e *Endpoint) routes(cfg *config.Config, take Source, ready func() error, errorLog promhttp.Logger) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{take}, e.latency,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog: errorLog, ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 8,
	}))
	routes.Handle("GET /healthz", probe(func() error { return nil }))
	routes.Handle("GET /readyz", probe(ready))
	if cfg.MetricsPprof {
		// Not net/http/pprof, which shows the command line and so its passwords,
		// and adds itself to the default mux of any program that embeds the server.
		routes.HandleFunc("GET /debug/pprof/profile", serveCPUProfile)
		routes.HandleFunc("GET /debug/pprof/{name}", serveProfile)
	}
	return routes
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
