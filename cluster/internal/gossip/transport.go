package gossip

import (
	"log"
	"net"
	"sync"

	"github.com/hashicorp/memberlist"

	"github.com/moonsett/moonsett/internal/connlimit"
)

// MaxConns bounds the TCP connections to the port for gossip.
const MaxConns = 16

// A transport limits the connections of memberlist's own, which would accept any number.
type transport struct {
	*memberlist.NetTransport
	conns    connlimit.Set
	accepted chan net.Conn

	stopping   sync.Once
	stopped    chan struct{}
	forwarding sync.WaitGroup
}

// listen gives c a transport, and the port that the system chose if it had none.
func listen(c *memberlist.Config) (*transport, error) {
	inner, err := memberlist.NewNetTransport(&memberlist.NetTransportConfig{
		BindAddrs: []string{c.BindAddr}, BindPort: c.BindPort, Logger: log.New(c.LogOutput, "", 0),
	})
	if err != nil {
		return nil, err
	}
	t := &transport{
		NetTransport: inner, conns: connlimit.Set{Max: MaxConns}, accepted: make(chan net.Conn), stopped: make(chan struct{}),
	}
	t.forwarding.Go(t.forward)
	if c.BindPort == 0 {
		c.BindPort, c.AdvertisePort = t.GetAutoBindPort(), t.GetAutoBindPort()
	}
	c.Transport = t
	return t, nil
}

func (t *transport) forward() {
	for {
		select {
		case nc := <-t.NetTransport.StreamCh():
			select {
			case t.accepted <- t.conns.Add(nc):
			case <-t.stopped:
				nc.Close()
			}
		case <-t.stopped:
			return
		}
	}
}

func (t *transport) StreamCh() <-chan net.Conn { return t.accepted }

func (t *transport) Shutdown() (err error) {
	t.stopping.Do(func() {
		close(t.stopped)
		t.forwarding.Wait()
		// The listener cannot end while it holds a connection that nobody takes.
		ended := make(chan error)
		go func() { ended <- t.NetTransport.Shutdown() }()
		for {
			select {
			case nc := <-t.NetTransport.StreamCh():
				nc.Close()
			case err = <-ended:
				return
			}
		}
	})
	return err
}
