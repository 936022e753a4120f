package rpc

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/task"
)

// A Conn is a connection that carries one call at a time.
type Conn struct {
	net.Conn
	in  *json.Decoder
	out *json.Encoder
	// limit is how much more may be read for the present message.
	limit io.LimitedReader
}

// maxMessage has room for the longest message that a client can publish by default.
const maxMessage = 1 << 30

// NewConn takes over nc, whose other end speaks this protocol from now on.
func NewConn(nc net.Conn) *Conn {
	c := &Conn{Conn: nc, out: json.NewEncoder(nc), limit: io.LimitedReader{R: nc}}
	c.in = json.NewDecoder(&c.limit)
	return c
}

func (c *Conn) receive(message any) error {
	c.limit.N = maxMessage
	return c.in.Decode(message)
}

// Exchange sends a call and reads its reply. After an error that is not a Refusal, the Conn must be closed.
func (c *Conn) Exchange(ctx context.Context, method string, request, result any) error {
	reply := Envelope[any]{Body: result}
	err := WithContext(ctx, c, func() error {
		if err := c.out.Encode(Envelope[any]{Method: method, Body: request}); err != nil {
			return err
		}
		return c.receive(&reply)
	})
	if err == nil && reply.Error != "" {
		return Refusal(reply.Error)
	}
	return err
}

// Serve answers the calls on nc in goroutines of workers, and closes nc when it fails or ctx is done.
// It does that at once if the caller hangs up during a call. setBusy is told when each call begins and ends.
func Serve(ctx context.Context, workers *task.Group, nc net.Conn, all Handlers, setBusy func(bool)) {
	closeConn := func() { _ = nc.Close() } // it holds nothing that could be lost
	started := workers.Start(func() {
		c, calls := NewConn(nc), make(chan Envelope[json.RawMessage])
		var answering sync.WaitGroup
		answering.Go(func() {
			for call := range calls {
				setBusy(true)
				if c.out.Encode(all.dispatch(ctx, call)) != nil {
					closeConn()
				}
				setBusy(false)
			}
		})
		defer answering.Wait()
		defer close(calls)
		defer closeConn()
		defer context.AfterFunc(ctx, closeConn)()
		for {
			var call Envelope[json.RawMessage]
			if c.receive(&call) != nil {
				return
			}
			calls <- call
		}
	})
	if !started {
		closeConn()
	}
}

// WithContext runs fn, whose reads and writes on nc fail once ctx is done. If it is, nc is of
// no further use.
func WithContext(ctx context.Context, nc net.Conn, fn func() error) error {
	stop := context.AfterFunc(ctx, func() { _ = nc.SetDeadline(time.Now()) }) // it fails only if nc is closed
	err := fn()
	if !stop() {
		return ctx.Err()
	}
	return err
}
