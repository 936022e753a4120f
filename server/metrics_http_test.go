package server

import (
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestLatencyIsCountedByCommand(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	port := strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
	closeAll([]net.Listener{l})
	s, err := New(Set("dir", t.TempDir()), Set("metrics-port", port), Logger(slog.New(slog.DiscardHandler)))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = s.Close() }() // it holds no data
	get := s.commands.Named("get")
	new(metricsServer).observe(get, time.Second) // as without a metrics-port
	s.metrics.observe(get, 5*time.Microsecond)
	s.metrics.observe(get, 2*time.Second)

	page := httptest.NewRecorder()
	s.metrics.http.Handler.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, want := range []string{`le="3e-06"} 0`, `le="1e-05"} 1`, `le="1"} 1`, `le="3"} 2`} {
		if !strings.Contains(page.Body.String(), `moonsett_command_seconds_bucket{command="get",`+want+"\n") {
			t.Errorf("the bucket %s is missing from:\n%s", want, page.Body)
		}
	}
}
