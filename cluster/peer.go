package cluster

import (
	"context"
	"encoding/json"
	"time"
)

// A peer is another member, with the links to it that are not in use.
//
// Calls have short deadlines, and a link costs a handshake. If each call that is late cost its
// link, nodes that are short of CPU would spend all of it on handshakes. So a call or a
// handshake that has begun goes on for a while after its caller has given up.
type peer struct {
	g    *group
	id   string
	idle chan *link
	// dialing has a token for each link that is being opened.
	dialing chan struct{}
}

const (
	maxIdleLinks = 4
	maxDials     = 2
	// lingerTime is that while.
	lingerTime = time.Second
)

func (g *group) newPeer(id string) *peer {
	return &peer{g: g, id: id, idle: make(chan *link, maxIdleLinks), dialing: make(chan struct{}, maxDials)}
}

// linger returns a context that ends lingerTime after ctx, or with the group.
func (g *group) linger(ctx context.Context) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(g.ctx)
	stop := context.AfterFunc(ctx, func() {
		pause(longer, lingerTime, nil)
		cancel()
	})
	return longer, func() {
		stop()
		cancel()
	}
}

func (p *peer) exchange(ctx context.Context, method string, request, result any) error {
	reply := json.RawMessage("null")
	done := make(chan error, 1)
	if !p.g.workers.Start(func() { done <- p.call(ctx, method, request, &reply) }) {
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

func (p *peer) call(ctx context.Context, method string, request any, reply *json.RawMessage) error {
	longer, cancel := p.g.linger(ctx)
	defer cancel()
	for {
		l, fresh, err := p.take(ctx)
		if err != nil {
			return err
		}
		if err = ctx.Err(); err != nil {
			p.keep(l)
			return err
		}
		err = l.exchange(longer, method, request, reply)
		if err == nil || isRefusal(err) {
			p.keep(l)
			return err
		}
		l.Close()
		p.hangUp() // what has broken one link, such as a restart, has most likely broken the others
		if fresh || ctx.Err() != nil {
			return err
		}
	}
}

func (p *peer) take(ctx context.Context) (l *link, fresh bool, err error) {
	select {
	case l := <-p.idle:
		return l, false, nil
	default:
	}
	select {
	case l := <-p.idle:
		return l, false, nil
	case p.dialing <- struct{}{}:
		defer func() { <-p.dialing }()
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	// The member may turn up at another address meanwhile.
	ctx, cancel := context.WithTimeout(ctx, max(p.g.n.fraction(2, 2*time.Second), time.Second))
	defer cancel()
	nc, err := p.g.dial(ctx, callLink, p.id)
	if err != nil {
		return nil, false, err
	}
	return newLink(nc), true, nil
}

func (p *peer) keep(l *link) {
	select {
	case p.idle <- l:
	default:
		l.Close()
	}
}

func (p *peer) hangUp() {
	for {
		select {
		case l := <-p.idle:
			l.Close()
		default:
			return
		}
	}
}
