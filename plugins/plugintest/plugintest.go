// Package plugintest starts a server for testing plugins.
package plugintest

import (
	"log/slog"
	"net"
	"testing"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server"
)

// Start starts a real server with the plugins, on a loopback port and with its data
// in a temporary folder. It lasts until the test ends. Any Redis client can connect
// to the address that is returned.
func Start(t testing.TB, all ...plugins.Plugin) (addr string) {
	t.Helper()
	return StartWith(t, server.Plugins(all...))
}

// StartWith starts a real server with any options, such as plugins and their settings, and returns
// its loopback address. It lasts until the test ends.
func StartWith(t testing.TB, options ...server.Option) (addr string) {
	t.Helper()
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	srv, err := server.New(append([]server.Option{server.Set("dir", t.TempDir()), server.Logger(log)}, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err, srv.Close())
	}
	served := make(chan error, 1)
	go func() { served <- srv.Serve(l) }()
	t.Cleanup(func() {
		_ = srv.Close() // Serve returns the same
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return l.Addr().String()
}
