package server

import (
	"bufio"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// A pipeListener's clients are pipes that seem to come from an address.
type pipeListener chan net.Conn

func (l pipeListener) Accept() (net.Conn, error) {
	if nc, ok := <-l; ok {
		return nc, nil
	}
	return nil, net.ErrClosed
}

func (pipeListener) Close() error   { return nil }
func (pipeListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }

type pipeFrom struct {
	net.Conn
	ip string
}

func (p pipeFrom) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(p.ip), Port: 1} }

// ping connects a client that sends PING, and returns where its reply will come.
func (l pipeListener) ping(t *testing.T, ip string) <-chan string {
	t.Helper()
	client, server := net.Pipe()
	t.Cleanup(func() { _ = client.Close() }) // it holds nothing
	l <- pipeFrom{server, ip}
	reply := make(chan string, 1)
	go func() { _, _ = fmt.Fprint(client, "PING\r\n") }() // a client that is refused is never read
	go func() {
		line, _ := bufio.NewReader(client).ReadString('\n')
		reply <- line
	}()
	synctest.Wait()
	return reply
}

// beginLoad returns a server without a disk that is yet to start, and the listener that it answers meanwhile.
func beginLoad(t *testing.T, dir string, options ...Option) (*Server, pipeListener) {
	t.Helper()
	setup, err := applyOptions(append(options, Set("appendonly", "no"), Set("save", ""), Set("dir", dir), Logger(slog.New(slog.DiscardHandler))))
	if err != nil {
		t.Fatal(err)
	}
	s, err := newServer(setup)
	if err != nil {
		t.Fatal(err)
	}
	l := make(pipeListener, 1)
	s.serveWhileLoading([]net.Listener{l})
	return s, l
}

// finishLoad has the server serve l until the test ends.
func finishLoad(t *testing.T, s *Server, l pipeListener) {
	t.Helper()
	if err := s.start(); err != nil {
		t.Fatal(err)
	}
	go func() { _ = s.serve(l) }() // Close returns the same
	t.Cleanup(func() {
		s.drain()
		close(l)
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
}

func dirWithImport(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "dump.rdb"), []byte("REDIS0009\xff\x00\x00\x00\x00\x00\x00\x00\x00"), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestClientsAreHeldUnlessALoadIsSlow(t *testing.T) {
	for name, tt := range map[string]struct {
		dir   string
		takes time.Duration
		want  string
	}{
		"nothing to load": {t.TempDir(), time.Hour, "+PONG"},
		"a quick load":    {dirWithImport(t), loadGrace - 1, "+PONG"},
		"a slow load":     {dirWithImport(t), loadGrace, "-LOADING"},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, l := beginLoad(t, tt.dir)
			reply := l.ping(t, "127.0.0.1")
			time.Sleep(tt.takes) // on the fake clock
			synctest.Wait()
			finishLoad(t, s, l)
			if got := <-reply; !strings.HasPrefix(got, tt.want) {
				t.Errorf("%s: got %q, want %s", name, got, tt.want)
			}
		})
	}
}

func TestProtectedModeAndMaxclientsHoldWhileLoading(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, l := beginLoad(t, dirWithImport(t), Set("protected-mode", "yes"), Set("maxclients", "2"))
		time.Sleep(loadGrace) // on the fake clock
		local, remote, third := l.ping(t, "127.0.0.1"), l.ping(t, "192.0.2.1"), l.ping(t, "127.0.0.1")
		if got := <-local; !strings.HasPrefix(got, "-LOADING") || len(remote) > 0 || len(third) > 0 {
			t.Errorf("the first client got %q, and the others %d replies", got, len(remote)+len(third))
		}

		finishLoad(t, s, l)
		if denied, served := <-remote, <-third; !strings.HasPrefix(denied, "-DENIED") || served != "+PONG\r\n" {
			t.Errorf("the remote client got %q, and the third %q", denied, served)
		}
	})
}
