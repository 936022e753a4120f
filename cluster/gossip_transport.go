package cluster

import (
	"log"
	"net"
	"sync"

	"github.com/hashicorp/memberlist"

	"github.com/moonsett/moonsett/internal/connlimit"
)

// maxGossipConns bounds the TCP connections to the port for gossip.
const maxGossipConns = 16

// A gossipTransport is memberlist's own, which would take any number of connections, with a bound.
type gossipTransport struct {
	*memberlist.NetTransport
	conns    connlimit.Set
	accepted chan net.Conn

	stopping sync.Once
	stopped  chan struct{}
	passing  sync.WaitGroup
}

// listenForGossip gives c a transport, and the port that the system chose if it had none.
func listenForGossip(c *memberlist.Config) (*gossipTransport, error) {
	inner, err := memberlist.NewNetTransport(&memberlist.NetTransportConfig{
		BindAddrs: []string{c.BindAddr}, BindPort: c.BindPort, Logger: log.New(c.LogOutput, "", 0),
	})
	if err != nil {
		return nil, err
	}
	t := &gossipTransport{
		NetTransport: inner, conns: connlimit.Set{Max: maxGossipConns}, accepted: make(chan net.Conn), stopped: make(chan struct{}),
	}
	t.passing.Go(t.passOn)
	if c.BindPort == 0 {
		c.BindPort, c.AdvertisePort = t.GetAutoBindPort(), t.GetAutoBindPort()
	}
	c.Transport = t
	return t, nil
}

func (t *gossipTransport) passOn() {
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

func (t *gossipTransport) StreamCh() <-chan net.Conn { return t.accepted }

func (t *gossipTransport) Shutdown() (err error) {
	t.stopping.Do(func() {
		close(t.stopped)
		t.passing.Wait()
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
