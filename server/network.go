package server

import (
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/server/internal/memlimit"
	"github.com/moonsett/moonsett/server/internal/netio"
)

// maxDefaultLoops bounds the loops that take turns at one journal.
const maxDefaultLoops = 8

// network is what listeners and connections share.
type network struct {
	transport *netio.Transport
	loops     *netio.Loops // set once the data is open
	flushers  []netio.Flusher
	limits    memlimit.ConfigFitter

	port          atomic.Int32  // of the first listener
	serving       chan struct{} // closed once there is a listener
	startServing  sync.Once
	startWatching sync.Once

	unwanted atomic.Int32 // connections that are being turned away
	closing  atomic.Int32 // clients on their way out
	evicting sync.Mutex
}

func (n *network) init(transport *netio.Transport) {
	n.transport = transport
	n.flushers = netio.NewFlushers()
	n.serving = make(chan struct{})
}

func (n *network) flusherOf(c *conn) *netio.Flusher { return &n.flushers[c.id%int64(len(n.flushers))] }

// startLoops leaves half of the cores to slow scripts, the store and the system's networking.
func (s *Server) startLoops() (err error) {
	count := s.config.Load().EventLoops
	if count < 0 {
		count = min(max(runtime.GOMAXPROCS(0)/2, 1), maxDefaultLoops)
	}
	var journal netio.Journal
	if s.data.Store != nil {
		journal = s.data.Store
	}
	if s.network.loops, err = netio.StartLoops(count, journal); err != nil {
		return fmt.Errorf("event-loops: %w", err)
	}
	return nil
}

// adopt readies a connection that l has accepted, and gives it to a loop if it can.
func (n *network) adopt(l net.Listener, nc net.Conn) net.Conn {
	n.transport.KeepAlive(nc)
	if netio.IsPlain(l) {
		return n.loops.Adopt(nc)
	}
	return nc
}
