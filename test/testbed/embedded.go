package testbed

import (
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/moonsett/moonsett/server"
)

// eventLoopsVariable, if set, gives event-loops to every embedded server that does not choose for
// itself. It is read during each test, or go test would reuse results that had another value.
const eventLoopsVariable = "MOONSETT_TEST_EVENT_LOOPS"

// An Embedded is a Moonsett in the test's own process, with its data on disk.
type Embedded struct {
	*server.Server
	Addr string
	Dir  string

	t       testing.TB
	options []server.Option
	stop    func()
}

// Start starts a Moonsett that lasts until the test ends.
func Start(t testing.TB, options ...server.Option) *Embedded {
	t.Helper()
	e := &Embedded{Dir: t.TempDir(), t: t}
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	e.options = append([]server.Option{server.Set("dir", e.Dir), server.Logger(log)}, options...)
	if eventLoops := os.Getenv(eventLoopsVariable); eventLoops != "" {
		e.options = slices.Insert(e.options, 0, server.Set("event-loops", eventLoops))
	}
	e.start()
	t.Cleanup(func() { e.stop() })
	return e
}

// Restart closes the server, and starts another on the same data. It has a new
// address.
func (e *Embedded) Restart() {
	e.t.Helper()
	e.stop()
	e.start()
}

// Dial connects a new client.
func (e *Embedded) Dial() *Client {
	e.t.Helper()
	return Dial(e.t, e.Addr)
}

func (e *Embedded) start() {
	e.t.Helper()
	srv, err := server.New(e.options...)
	if err != nil {
		e.t.Fatal(err)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		e.t.Fatal(err, srv.Close())
	}
	served := make(chan error, 1)
	go func() { served <- srv.Serve(l) }()
	e.Server, e.Addr = srv, l.Addr().String()
	e.stop = sync.OnceFunc(func() {
		if closeErr, serveErr := srv.Close(), <-served; closeErr != nil || serveErr != nil {
			e.t.Errorf("Close returned %v, and Serve %v", closeErr, serveErr)
		}
	})
}
