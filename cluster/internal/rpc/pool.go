package rpc

import (
	"context"
	"encoding/json"
	"net"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/task"
)

// A Pool calls one other node, and keeps a few idle connections to it. It is safe for concurrent use.
//
// Calls have short deadlines, and a connection costs a handshake. If each late call cost its
// connection, nodes that are short of CPU would spend all of it on handshakes. So a call that has
// begun goes on for a grace period after its caller has given up.
type Pool struct {
	lifetime context.Context
	workers  *task.Group
	dial     func(context.Context) (net.Conn, error)
	idle     chan *Conn
	// dialing has a token for each connection that is being opened.
	dialing chan struct{}
}

const (
	maxIdleConns = 4
	maxDials     = 2
	// gracePeriod is how long a call or a handshake may go on after its caller has given up.
	gracePeriod = time.Second
)

// NewPool returns a Pool that opens connections with dial. Its calls run in workers, and end with lifetime.
func NewPool(lifetime context.Context, workers *task.Group, dial func(context.Context) (net.Conn, error)) *Pool {
	return &Pool{
		lifetime: lifetime, workers: workers, dial: dial,
		idle: make(chan *Conn, maxIdleConns), dialing: make(chan struct{}, maxDials),
	}
}

// WithGrace returns a context that ends a short grace period after ctx, or at once with lifetime.
func WithGrace(lifetime, ctx context.Context) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(lifetime)
	stop := context.AfterFunc(ctx, func() {
		wakeup.Sleep(longer, gracePeriod, nil)
		cancel()
	})
	return longer, func() {
		stop()
		cancel()
	}
}

// Exchange makes a call on an idle or a new connection. If an idle one turns out to be broken, the
// call is sent again.
func (p *Pool) Exchange(ctx context.Context, method string, request, result any) error {
	reply := json.RawMessage("null")
	done := make(chan error, 1)
	if !p.workers.Start(func() { done <- p.call(ctx, method, request, &reply) }) {
		return context.Canceled
	}
	select {
	case err := <-done:
		if err != nil {
			return err
		}
		return json.Unmarshal(reply, result)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *Pool) call(ctx context.Context, method string, request any, reply *json.RawMessage) error {
	longer, cancel := WithGrace(p.lifetime, ctx)
	defer cancel()
	for {
		c, fresh, err := p.get(ctx)
		if err != nil {
			return err
		}
		if err = ctx.Err(); err != nil {
			p.put(c)
			return err
		}
		err = c.Exchange(longer, method, request, reply)
		if err == nil || IsRefusal(err) {
			p.put(c)
			return err
		}
		c.Close()
		p.CloseIdle() // what has broken one connection, such as a restart, has most likely broken the others
		if fresh || ctx.Err() != nil {
			return err
		}
	}
}

// get returns an idle connection, or else a fresh one.
func (p *Pool) get(ctx context.Context) (c *Conn, fresh bool, err error) {
	select {
	case c := <-p.idle:
		return c, false, nil
	default:
	}
	select {
	case c := <-p.idle:
		return c, false, nil
	case p.dialing <- struct{}{}:
		defer func() { <-p.dialing }()
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	nc, err := p.dial(ctx)
	if err != nil {
		return nil, false, err
	}
	return NewConn(nc), true, nil
}

func (p *Pool) put(c *Conn) {
	select {
	case p.idle <- c:
	default:
		c.Close()
	}
}

// CloseIdle closes the connections that are not in use.
func (p *Pool) CloseIdle() {
	for {
		select {
		case c := <-p.idle:
			c.Close()
		default:
			return
		}
	}
}
