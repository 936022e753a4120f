package status_test

import (
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// A watched is a server with a metrics-port.
type watched struct {
	*testbed.Embedded
	t    *testing.T
	port string
}

func startWatched(t *testing.T, options ...server.Option) watched {
	t.Helper()
	port := testbed.SparePort(t)
	w := watched{testbed.Start(t, append(options, server.Set("metrics-port", port))...), t, port}
	w.Dial().Do("ECHO", "") // it is serving once it answers
	return w
}

// metric returns the value of a series, or -1.
func (w watched) metric(series string) float64 {
	w.t.Helper()
	_, body := testbed.Get(w.t, w.port, "/metrics")
	_, rest, _ := strings.Cut(body, "\nmoonsett_"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return -1
	}
	return value
}

func (w watched) expect(series string, want float64) {
	w.t.Helper()
	if got := w.metric(series); got != want {
		w.t.Errorf("%s is %v, want %v", series, got, want)
	}
}

func (w watched) awaitZero(series string) {
	w.t.Helper()
	testbed.Eventually(w.t, series+" is 0", func() bool { return w.metric(series) == 0 })
}

func (w watched) awaitPositive(series string) {
	w.t.Helper()
	testbed.Eventually(w.t, series+" is above 0", func() bool { return w.metric(series) > 0 })
}

func (w watched) expectPage(path string, want int, text string) {
	w.t.Helper()
	if status, body := testbed.Get(w.t, w.port, path); status != want || !strings.Contains(body, text) {
		w.t.Errorf("%s gave %d %.200q, want %d %q", path, status, body, want, text)
	}
}

func TestMetricsFollowCommandsScriptsAndTheDisk(t *testing.T) {
	t.Parallel()
	srv := startWatched(t)
	c, commits := srv.Dial(), srv.metric("commits_total")
	c.Expect("+OK", "SET", "a", "text")
	c.Expect("-ERR …", "INCR", "a")
	c.Expect("-ERR …", "GET")
	c.Expect("+OK", "EVAL", "return redis.call('set', KEYS[1], 1)", "1", "b")
	for series, want := range map[string]float64{
		`commands_total{command="set"}`:          2,
		`commands_failed_total{command="incr"}`:  1,
		`commands_rejected_total{command="get"}`: 1,
		`commands_total{command="del"}`:          -1,
		`errors_total{code="ERR"}`:               2,
		`keys{db="0"}`:                           2,
		"script_run_seconds_count":               1,
		"scripts":                                1,
		"clients":                                2,
		"loading":                                0,
		"ready":                                  1,
		"cluster_ok":                             1,
	} {
		srv.expect(series, want)
	}
	if now := srv.metric("commits_total"); now < commits+2 {
		t.Errorf("two writes took commits_total from %v to %v", commits, now)
	}
	c.Expect("+Background …", "BGREWRITEAOF") // which folds
	for _, series := range []string{"commit_seconds_sum", "sync_seconds_sum", "fold_seconds_count", "disk_used_bytes"} {
		srv.awaitPositive(series)
	}
	testbed.Eventually(t, "all is folded", func() bool {
		c.Do("BGREWRITEAOF") // the server may have written a row of its own since the last
		return srv.metric("fold_lag_bytes") == 0
	})
	srv.expectPage("/metrics", http.StatusOK, "\ngo_goroutines ")
}

func TestMetricsShowReplicationOnBothSides(t *testing.T) {
	t.Parallel()
	primary, replica := startWatched(t), startWatched(t, server.Set("replica-serve-stale-data", "no"))
	link := testbed.StartProxy(t, primary.Addr)
	replica.Dial().Follow(net.JoinHostPort(link.Host, link.Port))
	lag := `replica_lag_bytes{replica="` + replica.Addr + `"}`
	primary.Dial().Expect("+OK", "SET", "k", "v")
	primary.awaitZero(lag)
	primary.expect("primary", 1)
	replica.expect("primary", 0)
	replica.expect("primary_link_up", 1)
	replica.expectPage("/readyz", http.StatusOK, "ok")

	// The replica cannot apply a write to a key that is held.
	replica.Dial().Expect("+OK", "CONFIG", "SET", "replica-read-only", "no")
	release := servertest.HoldKey(replica.Embedded, "k", "")
	primary.Dial().Expect("+OK", "SET", "k", strings.Repeat("x", 1000))
	testbed.Eventually(t, "the lag shows", func() bool { return primary.metric(lag) > 1000 })
	release()
	primary.awaitZero(lag)

	if err := primary.Close(); err != nil {
		t.Fatal(err)
	}
	link.Redirect("")
	replica.awaitZero("primary_link_up")
	replica.expectPage("/readyz", http.StatusServiceUnavailable, "MASTERDOWN")
	replica.expectPage("/healthz", http.StatusOK, "ok")
}

func TestMetricsAnswerWhileAScriptHoldsItsKeys(t *testing.T) {
	t.Parallel()
	srv := startWatched(t, server.Set("appendonly", "no"), server.Set("save", ""))
	srv.expect("lock_wait_seconds_count", 0)
	srv.expect("commits_total", -1)
	release := servertest.HoldKey(srv.Embedded, "k", "")
	c := srv.Dial()
	c.Expect("+OK", "CONFIG", "SET", "busy-reply-threshold", "1")
	c.Expect("-BUSY …", "GET", "k")
	srv.expect("lock_wait_seconds_count", 1)
	c.Expect("-BUSY …", "EVAL", "return redis.call('get', 'k')", "0")
	srv.expect("lock_restarts_total", 1)
	release()
}

func TestClusterNodeIsReadyOnceItsSlotsAreServed(t *testing.T) {
	t.Parallel()
	port := testbed.SparePort(t)
	srv := watched{t: t, port: port}
	node := testbed.StartBinary(t, "--cluster-enabled", "yes", "--cluster-port", testbed.SparePort(t), "--metrics-port", port)
	c := node.Dial()
	c.Expect("+PONG", "PING")
	srv.expect("cluster_ok", 0)
	srv.expectPage("/readyz", http.StatusServiceUnavailable, "")
	c.Await("+OK", "CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	srv.awaitPositive("cluster_ok")
	srv.expectPage("/readyz", http.StatusOK, "ok")
}

func TestProfilesAreServedOnlyWhenAskedFor(t *testing.T) {
	t.Parallel()
	startWatched(t).expectPage("/debug/pprof/heap", http.StatusNotFound, "")

	srv := startWatched(t, server.Set("metrics-pprof", "yes"))
	const gzipped = "\x1f\x8b"
	srv.expectPage("/debug/pprof/heap", http.StatusOK, gzipped)
	srv.expectPage("/debug/pprof/goroutine?debug=1", http.StatusOK, "supervise")
	srv.expectPage("/debug/pprof/profile?seconds=0.01", http.StatusOK, gzipped)
	srv.expectPage("/debug/pprof/profile?seconds=9999", http.StatusBadRequest, "at most 120")
	srv.expectPage("/debug/pprof/cmdline", http.StatusNotFound, "")
}

func TestMetricsPortIsHeldForJustTheServersLife(t *testing.T) {
	t.Parallel()
	srv := startWatched(t)
	open := func(options ...server.Option) (*server.Server, error) {
		return server.New(append([]server.Option{
			server.Set("dir", t.TempDir()), server.Set("metrics-port", srv.port), server.Logger(slog.New(slog.DiscardHandler)),
		}, options...)...)
	}
	if _, err := open(); err == nil || !strings.Contains(err.Error(), "metrics-port "+srv.port) {
		t.Fatalf("a second server on the port got %v", err)
	}
	if err := srv.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := open(server.Set("aclfile", "absent")); err == nil || !strings.Contains(err.Error(), "aclfile") {
		t.Fatalf("a server without its aclfile got %v", err)
	}
	next, err := open()
	if err != nil {
		t.Fatal(err)
	}
	srv.expectPage("/readyz", http.StatusServiceUnavailable, "not listening")
	if err := next.Close(); err != nil {
		t.Error(err)
	}
}
