package testbed

import (
	"io"
	"math"
	"net"
	"sync"
	"testing"
)

// A Proxy passes loopback connections on to a server, and breaks them on demand.
// Its methods are safe for concurrent use.
type Proxy struct {
	Host, Port string

	mu      sync.Mutex
	changed sync.Cond
	target  string
	open    map[net.Conn]bool // the clients' ends
	allowed int               // how many more of the server's bytes may pass
}

// StartProxy starts a proxy that lasts until the test ends.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{target: target, open: map[net.Conn]bool{}, allowed: math.MaxInt}
	p.Host, p.Port, _ = net.SplitHostPort(l.Addr().String())
	p.changed.L = &p.mu
	var workers sync.WaitGroup
	workers.Go(func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			workers.Go(func() { p.serve(client) })
		}
	})
	t.Cleanup(func() {
		_ = l.Close() // it has nothing to flush
		p.Redirect("")
		workers.Wait()
	})
	return p
}

// Redirect cuts all connections, and passes new ones to target. If that is "", it
// hangs up on them.
func (p *Proxy) Redirect(target string) {
	p.mu.Lock()
	p.target = target
	p.mu.Unlock()
	p.Cut()
}

// Cut closes all connections. What a stall has held back is lost.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for client := range p.open {
		client.Close()
	}
	clear(p.open)
	p.changed.Broadcast()
}

// StallAfter lets so many more of the server's bytes pass, and holds back the rest.
func (p *Proxy) StallAfter(bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allowed = bytes
	p.changed.Broadcast()
}

// Flow ends a stall.
func (p *Proxy) Flow() { p.StallAfter(math.MaxInt) }

func (p *Proxy) serve(client net.Conn) {
	p.mu.Lock()
	target := p.target
	p.open[client] = true
	p.mu.Unlock()
	hangUp := func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		client.Close()
		delete(p.open, client)
		p.changed.Broadcast()
	}
	defer hangUp()
	if target == "" {
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	var upstream sync.WaitGroup
	upstream.Go(func() {
		_, _ = io.Copy(server, client) // however it ends, so does the connection
		server.Close()
		hangUp()
	})
	p.passDown(client, server)
	hangUp()
	server.Close()
	upstream.Wait()
}

func (p *Proxy) passDown(client, server net.Conn) {
	for buf := make([]byte, 32<<10); ; {
		n, err := server.Read(buf)
		for data := buf[:n]; len(data) > 0 && err == nil; {
			n, err = client.Write(data[:p.admit(client, len(data))])
			data = data[n:]
		}
		if err != nil {
			return
		}
	}
}

// admit waits until some of so many bytes may pass, or the client is closed.
func (p *Proxy) admit(client net.Conn, bytes int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.allowed == 0 && p.open[client] {
		p.changed.Wait()
	}
	if p.open[client] {
		bytes = min(bytes, p.allowed)
		p.allowed -= bytes
	}
	return bytes
}
