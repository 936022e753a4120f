package server

import (
	"bufio"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/synctest"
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

func TestLobbyHeedsProtectedModeAndMaxclients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		setup, err := applyOptions([]Option{
			Set("appendonly", "no"), Set("save", ""), Set("dir", t.TempDir()), Logger(slog.New(slog.DiscardHandler)),
			Set("protected-mode", "yes"), Set("maxclients", "2"),
		})
		if err != nil {
			t.Fatal(err)
		}
		s, err := newServer(setup)
		if err != nil {
			t.Fatal(err)
		}
		l := make(pipeListener, 1)
		s.openLobby([]net.Listener{l})
		local, remote, third := l.ping(t, "127.0.0.1"), l.ping(t, "192.0.2.1"), l.ping(t, "127.0.0.1")
		if got := <-local; !strings.HasPrefix(got, "-LOADING") || len(remote) > 0 || len(third) > 0 {
			t.Errorf("the first client got %q, and the others %d replies", got, len(remote)+len(third))
		}

		if err := s.start(); err != nil {
			t.Fatal(err)
		}
		go func() { _ = s.serve(l) }() // Close returns the same
		if denied, served := <-remote, <-third; !strings.HasPrefix(denied, "-DENIED") || served != "+PONG\r\n" {
			t.Errorf("the remote client got %q, and the third %q", denied, served)
		}
		s.drain()
		close(l)
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
}
