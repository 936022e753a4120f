// Package testbed starts servers, Moonsett and Redis alike, and compares their
// replies. It is for tests and benchmarks only.
package testbed

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
)

// Patience bounds every wait. Only a test that has already failed reaches it.
const Patience = 2 * time.Minute

// A Conn is a client that shows replies exactly as they came. It reports errors,
// for tests in which the server may die.
type Conn struct {
	net.Conn
	in *bufio.Reader
}

// Connect connects to a server.
func Connect(addr string) (*Conn, error) {
	nc, err := net.DialTimeout("tcp", addr, Patience)
	if err != nil {
		return nil, err
	}
	return &Conn{nc, bufio.NewReader(nc)}, nil
}

// Send sends a command, and does not wait for its reply.
func (c *Conn) Send(args ...string) error {
	var request resp.Buffer
	request.Command(args...)
	if err := c.SetWriteDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	_, err := c.Write(request.Bytes())
	return err
}

// Receive reads the next reply.
func (c *Conn) Receive() (Reply, error) {
	if err := c.SetReadDeadline(time.Now().Add(Patience)); err != nil {
		return Reply{}, err
	}
	return c.read()
}

// Do sends a command and reads its reply.
func (c *Conn) Do(args ...string) (Reply, error) {
	if err := c.Send(args...); err != nil {
		return Reply{}, err
	}
	return c.Receive()
}

func (c *Conn) read() (Reply, error) {
	line, err := c.in.ReadString('\n')
	if err != nil {
		return Reply{}, err
	}
	r := Reply{Type: line[0], Text: strings.TrimSuffix(line[1:], "\r\n")}
	if !strings.ContainsAny(line[:1], "$=*~%>") {
		return r, nil
	}
	n, err := strconv.Atoi(r.Text)
	if err != nil {
		return r, fmt.Errorf("malformed reply %q", line)
	}
	r.Text, r.Null = "", n < 0
	if r.Null {
		return r, nil
	}
	switch r.Type {
	case '$', '=':
		data := make([]byte, n+2)
		_, err = io.ReadFull(c.in, data)
		r.Text = string(data[:n])
		return r, err
	case '%':
		n *= 2
	}
	r.Items = make([]Reply, n)
	for i := 0; i < n && err == nil; i++ {
		r.Items[i], err = c.read()
	}
	return r, err
}

// A Client talks to a server, and fails its test on any error of the connection.
type Client struct {
	*Conn
	t testing.TB
}

// Dial connects to a server for the rest of the test.
func Dial(t testing.TB, addr string) *Client {
	t.Helper()
	conn, err := Connect(addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() }) // the test may have closed it
	return &Client{conn, t}
}

// Send sends a command, and does not wait for its reply.
func (c *Client) Send(args ...string) {
	c.t.Helper()
	if err := c.Conn.Send(args...); err != nil {
		c.t.Fatalf("send %.80q: %v", args, err)
	}
}

// Receive reads the next reply.
func (c *Client) Receive() Reply {
	c.t.Helper()
	r, err := c.Conn.Receive()
	if err != nil {
		c.t.Fatalf("receive: %v", err)
	}
	return r
}

// Do sends a command and reads its reply.
func (c *Client) Do(args ...string) Reply {
	c.t.Helper()
	r, err := c.Conn.Do(args...)
	if err != nil {
		c.t.Fatalf("%.80q: %v", args, err)
	}
	return r
}

// Expect sends a command, and fails the test unless its reply fits want: see
// Reply.Fits.
func (c *Client) Expect(want string, args ...string) {
	c.t.Helper()
	if got := c.Do(args...); !got.Fits(want) {
		c.t.Fatalf("%.200q\n got %.1000s\nwant %.1000s", args, got, want)
	}
}

// ExpectNext reads the next reply, and fails the test unless it fits want.
func (c *Client) ExpectNext(want string) {
	c.t.Helper()
	if got := c.Receive(); !got.Fits(want) {
		c.t.Fatalf("next reply\n got %.1000s\nwant %.1000s", got, want)
	}
}

// Await repeats a command until its reply fits want.
func (c *Client) Await(want string, args ...string) {
	c.t.Helper()
	Eventually(c.t, fmt.Sprintf("%q answers %s", args, want), func() bool { return c.Do(args...).Fits(want) })
}

// Follow makes the client's server a replica of addr, and waits until it is in step.
func (c *Client) Follow(addr string) {
	c.t.Helper()
	host, port, _ := strings.Cut(addr, ":")
	c.Expect("+OK", "REPLICAOF", host, port)
	c.Await("…master_link_status:up…", "INFO", "replication")
}

// Eventually waits until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
