package status

import (
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/txn/command"
)

func TestLatencyIsCountedByCommand(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	cfg := config.Default()
	cfg.MetricsPort = l.Addr().(*net.TCPAddr).Port
	netio.CloseAll([]net.Listener{l})
	var e Endpoint
	defer e.Close()
	loading := func(Details) *Snapshot { return &Snapshot{Loading: true} }
	if err := e.Serve(cfg, loading, func() error { return nil }, slog.New(slog.DiscardHandler)); err != nil {
		t.Fatal(err)
	}
	get := &command.Command{Name: "get"}
	new(Endpoint).Observe(get, time.Second) // as without a metrics-port
	e.Observe(get, 5*time.Microsecond)
	e.Observe(get, 2*time.Second)

	page := httptest.NewRecorder()
	e.http.Handler.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, want := range []string{`le="3e-06"} 0`, `le="1e-05"} 1`, `le="1"} 1`, `le="3"} 2`} {
		if !strings.Contains(page.Body.String(), `moonsett_command_seconds_bucket{command="get",`+want+"\n") {
			t.Errorf("the bucket %s is missing from:\n%s", want, page.Body)
		}
	}
}
